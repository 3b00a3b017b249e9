#!/bin/bash
# Packs a static binary as target/dist/coldbridge_VERSION_ARCH.deb.
# Usage: packaging/build-deb.sh [BINARY]
#
# Without BINARY it builds one. An ARM binary on another machine needs qemu-user, to print its
# own man page. MAINTAINER is the package's "Name <address>".
set -euo pipefail
umask 022
binary=$(realpath "${1:-$("$(dirname "$0")/build-static.sh")}")
cd "$(dirname "$0")/.."

case $(LC_ALL=C readelf --file-header "$binary" | sed -n 's/ *Machine: *//p') in
    *X86-64) arch=amd64 qemu=qemu-x86_64 target=x86_64-unknown-linux-gnu ;;
    AArch64) arch=arm64 qemu=qemu-aarch64 target=aarch64-unknown-linux-gnu ;;
    ARM) arch=armhf qemu=qemu-arm target=armv7-unknown-linux-gnueabihf ;;
    *) echo "$binary is not a program for amd64, arm64 or armhf" >&2; exit 2 ;;
esac
if [[ $(readelf --program-headers "$binary") == *INTERP* ]]; then
    echo "$binary is not static: build it with packaging/build-static.sh" >&2
    exit 2
fi
coldbridge=("$binary")
[ "$arch" = "$(dpkg --print-architecture)" ] || coldbridge=("$qemu" "$binary")
version=$("${coldbridge[@]}" --version | cut -d ' ' -f 2 | tr - '~')

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
put() { install -D -m 644 /dev/stdin "$root/$1"; }

install -D "$binary" "$root/usr/bin/coldbridge"
put usr/lib/systemd/system/coldbridge.service <packaging/deb/coldbridge.service
sed 's|^state_dir = .*|state_dir = "/var/lib/coldbridge"|' examples/site.toml |
    put etc/coldbridge/site.toml
echo 'hosts: files dns' | put usr/share/coldbridge/nsswitch.conf
"${coldbridge[@]}" manual | gzip -9n | put usr/share/man/man1/coldbridge.1.gz
"${coldbridge[@]}" completions bash | put usr/share/bash-completion/completions/coldbridge
"${coldbridge[@]}" completions zsh | put usr/share/zsh/vendor-completions/_coldbridge
"${coldbridge[@]}" completions fish | put usr/share/fish/vendor_completions.d/coldbridge.fish
packaging/dependencies.py copyright --target "$target" | put usr/share/doc/coldbridge/copyright
find docs -name '*.md' | while read -r page; do put "usr/share/doc/coldbridge/${page#docs/}" <"$page"; done

sums=$(cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum)
put DEBIAN/md5sums <<<"$sums"
put DEBIAN/conffiles <<<"/etc/coldbridge/site.toml"
install packaging/deb/{postinst,prerm,postrm} "$root/DEBIAN"
put DEBIAN/control <<END
Package: coldbridge
Version: $version
Architecture: $arch
Maintainer: ${MAINTAINER:-the coldbridge authors <root@localhost>}
Installed-Size: $(du -sk --apparent-size "$root" | cut -f 1)
Depends: adduser, procps
Recommends: ca-certificates
Section: net
Priority: optional
Description: bridge from cooling plant to Modbus, BACnet and MQTT
 Polls cooling equipment over its vendors' serial protocols, and serves it
 to SCADA over Modbus TCP, to the cloud over MQTT and to people over HTTP.
END

mkdir -p target/dist
rm -f target/dist/coldbridge_*_"$arch".deb
# xz, because an older dpkg cannot read zstd.
dpkg-deb --root-owner-group -Zxz --build "$root" target/dist
