# Chromium's own sandbox needs a user namespace, which no run gets, so it would not start. Its zygote
# only serves that sandbox.
exec "$real" --no-sandbox --no-zygote "$@"
