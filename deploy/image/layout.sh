#!/bin/sh
# layout.sh ROOT puts around ROOT/usr/local/bin/winnow the names by which Compose files call Redis's images.
set -eu
root=$1
bin=$root/usr/local/bin

for name in redis-server redis-stack-server redis-cli; do
	ln -s winnow "$bin/$name"
done

# These are files and not links, since a script of the user's own is often mounted over them.
for script in "$root/entrypoint.sh" "$bin/docker-entrypoint.sh"; do
	printf '#!/bin/sh\nexec winnow "$@"\n' >"$script"
	chmod 755 "$script"
done
