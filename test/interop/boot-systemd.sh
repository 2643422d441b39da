#!/bin/sh
# boot-systemd.sh ROOT. Becomes systemd in ROOT, as process 1 of new namespaces. It sees this machine's /usr read-only,
# and only the units in ROOT, so it starts and changes nothing else.
set -eu
root=$1
mount --bind "$root" "$root"
cd "$root"
mkdir -p usr proc sys dev run tmp var/tmp var/log opt/old opt/new
chmod 1777 tmp var/tmp
for name in bin sbin lib lib64; do ln -sfn "usr/$name" "$name"; done
mount --bind -o ro /usr usr
mount --bind local usr/local
mount --bind -o ro "$OLD" opt/old
mount --bind -o ro "$NEW" opt/new
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t tmpfs sys sys
mkdir -p sys/fs/cgroup
mount -t cgroup2 cgroup sys/fs/cgroup
mount -t tmpfs -o mode=755 run run
mount -t tmpfs -o mode=755 dev dev
mkdir dev/shm dev/pts
mount -t tmpfs shm dev/shm
mount -t devpts -o newinstance,ptmxmode=666 pts dev/pts
ln -s pts/ptmx dev/ptmx
for name in null zero full random urandom tty; do touch "dev/$name" && mount --bind "/dev/$name" "dev/$name"; done
touch var/log/console dev/console
mount --bind var/log/console dev/console
pivot_root . .
umount -l .
mount --make-rshared /
exec env -i container=test SYSTEMD_TPM2_DEVICE=swtpm:port=2321 SYSTEMD_UNIT_PATH=/etc/systemd/system:/run/systemd/system /lib/systemd/systemd --unit=multi-user.target
