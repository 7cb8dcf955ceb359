# Left to itself, pnpm moves its store into the project if that lies on another file system.
store=${npm_config_store_dir:-$PNPM_HOME/store}
export npm_config_store_dir="$store"

# pnpm refuses to change a node_modules that was filled from another store. So its note names the
# run's store while such a command lasts, and then the former one again, for pnpm outside.
changes=
for word; do
    case $word in
    add | i | install | up | update | upgrade | dedupe | link | unlink | rebuild) changes=adds ;;
    remove | rm | un | uninstall | prune) changes=removes ;;
    esac
    [ -z "$changes" ] || break
done
folder=$PWD
while [ -n "$folder" ] && [ ! -f "$folder/node_modules/.modules.yaml" ]; do folder=${folder%/*}; done
note=$folder/node_modules/.modules.yaml
[ -n "$changes" ] && [ -f "$note" ] || exec "$real" "$@"

# The note is YAML in older versions, and JSON in newer ones.
former=$(sed -n 's/^ *"\{0,1\}storeDir"\{0,1\}: *["'\'']\{0,1\}\([^"'\'']*\).*/\1/p' "$note")
ours=$store/${former##*/}
[ -n "$former" ] && [ "$former" != "$ours" ] || exec "$real" "$@"

# Removing looks up the packages that stay. The former store has them, which spares a download.
if [ "$changes" = removes ]; then
    npm_config_store_dir=$former npm_config_offline=true "$real" "$@" && exit
    echo "beadle: trying that again with the run's own store" >&2
fi

replace() {
    text=$(cat "$note") || return
    case $text in
    *"$1"*) printf '%s\n' "${text%%"$1"*}$2${text#*"$1"}" > "$note" ;;
    esac
}
trap 'replace "$ours" "$former"' EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP
replace "$former" "$ours"
"$real" "$@"
