#!/bin/sh
# Turns the folder $1 into a small Debian machine, inside new mount, PID and network namespaces, and stays as its init.
# It has this machine's /usr, read-only, and its own /etc, /var and /usr/local. $2 is its USB stick.
set -eu
root=$1
mount --bind "$root" "$root"
cd "$root"
mkdir -p dev etc home media/usb proc root run tmp usr var/cache var/lib var/log var/tmp
chmod 755 . && chmod 700 root && chmod 1777 tmp var/tmp
for name in bin sbin lib lib64; do ln -s "usr/$name" "$name"; done
mount --bind -o ro /usr usr
mount --bind local usr/local
mount --bind "$2" media/usb
mount -t proc proc proc
for name in null zero urandom; do touch "dev/$name" && mount --bind "/dev/$name" "dev/$name"; done
ln -s /proc/self/fd dev/fd
ln -s /proc/self/fd/0 dev/stdin
cp -a /etc/alternatives etc/
echo root:x:0:0::/root:/bin/sh >etc/passwd
echo root:x:0: >etc/group
printf '127.0.0.1 localhost\n192.0.2.1 hub.example.org\n' >etc/hosts
ip link set lo up
# Bash reaps the orphans that it inherits.
exec chroot . bash -c 'echo booted; while sleep 1000; do :; done'
