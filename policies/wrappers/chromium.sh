# Chromium's own sandbox needs a user namespace, which no run gets, so it would not start.
exec "$real" --no-sandbox "$@"
