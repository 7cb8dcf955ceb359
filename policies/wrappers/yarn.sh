# Yarn stops at a settings file that it cannot read, and the user's are closed: they hold tokens.
NODE_OPTIONS="--require \"${0%/*}/yarn.cjs\" ${NODE_OPTIONS-}" exec "$real" "$@"
