#!/bin/sh
# Run as the first process of new mount, PID and cgroup namespaces. Makes them a throw-away copy of
# this machine, with a real systemd that knows one unit. "$@" are folders to hide.
set -eu
mount -t tmpfs -o mode=755 none /run
for folder in etc usr var; do
    mkdir /run/$folder /run/$folder.work
    mount -t overlay -o lowerdir=/$folder,upperdir=/run/$folder,workdir=/run/$folder.work none /$folder
done
for folder; do mount -t tmpfs none "$folder"; done
mount -t sysfs none /sys
mount -t bpf -o mode=700 none /sys/fs/bpf
mount -t cgroup2 none /sys/fs/cgroup
# Container images keep packages from starting services, and leave out their manuals.
rm -f /usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d/*

mkdir -p /run/systemd/system
cd /run/systemd/system
ln -s /lib/systemd/system/isis-agent.service .
printf '[Unit]\n' >basic.target
# There is no journal.
mkdir isis-agent.service.d
printf '[Service]\nStandardOutput=append:/run/agent.log\n' >isis-agent.service.d/log.conf
cd /

# A user's manager sandboxes a unit as the system's does, and leaves the kernel's settings alone.
# With these folders, it listens and keeps state where the system's would.
env -i PATH="$PATH" XDG_RUNTIME_DIR=/run XDG_CONFIG_HOME=/var/lib XDG_STATE_HOME=/var/lib \
    SYSTEMD_UNIT_PATH=/run/systemd/system \
    /lib/systemd/systemd --user --unit=basic.target --log-target=console
