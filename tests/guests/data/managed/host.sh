#!/bin/sh
# SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
#
# What the administrator of a stock host does, as docs/libvirt.md describes it. The guests' system
# is on /dev/vdb.
set -e
finish() {
	status=$?
	journalctl --no-pager --output=cat --unit=vhost-binder
	journalctl --no-pager --output=cat --grep=DENIED || true
	echo "the host's script ended with $status"
}
trap finish EXIT

dpkg --install /root/vhost-binder_*.deb
addgroup --system vm-a
addgroup --system vm-b
sed -i 's/^#socket_group/socket_group/' /etc/vhost-binder.toml
systemctl enable --now vhost-binder
echo '/run/vhost-binder/*.sock rw,' >>/etc/apparmor.d/local/abstractions/libvirt-qemu

echo "the daemon runs as $(stat -c %U "/proc/$(systemctl show --value -p MainPID vhost-binder)")"
systemd-analyze security --threshold=20 --no-pager vhost-binder | tail -n 1
# One socket is the daemon's own, and one is root's work.
vhost-binder vm remove b
vhost-binder vm add b --socket /run/vhost-binder/b.sock
stat -c '%n: %U %a' /run/vhost-binder/*

# QEMU's emulation of a nested guest delivers an interrupt twice if this host's disk interrupts just
# then, and the guest deadlocks. So the guests' disks are in memory.
images=/var/lib/libvirt/images
mount -t tmpfs -o size=100%,mode=711 tmpfs $images
cp --sparse=always /dev/vdb $images/a.img
cp $images/a.img $images/b.img

start() {
	vhost-binder attach-args --vmm libvirt --memory 512M "$1" >/root/printed.xml
	cat >/root/domain.xml <<-END
		<domain type='kvm'>
		  <name>$1</name>
		  $(sed '/<devices>/,$d' /root/printed.xml)
		  <sysinfo type='smbios'><system><entry name='serial'>$1</entry></system></sysinfo>
		  <os firmware='efi'>
		    <type arch='x86_64' machine='q35'>hvm</type>
		    <firmware><feature enabled='no' name='secure-boot'/></firmware>
		    <smbios mode='sysinfo'/>
		  </os>
		  <features><acpi/></features>
		  <seclabel type='static' model='dac' relabel='yes'><label>libvirt-qemu:vm-$1</label></seclabel>
		  <devices>
		    <disk type='file'><source file='$images/$1.img'/><target dev='vda' bus='virtio'/></disk>
		    <serial type='file'><source path='/var/log/libvirt/qemu/$1.console'/></serial>
		    <controller type='usb' model='none'/>
		    $(sed -n '/<devices>/,$p' /root/printed.xml)
		  </devices>
		</domain>
	END
	virsh define --validate /root/domain.xml
	virsh start "$1"
}

# Shows a guest's console up to a line that matches, and fails if its kernel panics first.
follow() {
	{ tail -n +1 -f "/var/log/libvirt/qemu/$1.console" & } | sed -u -e "s/^/$1: /" -e "/$2/q" -e '/Kernel panic/q1'
}

start a
follow a 'registered demo\|script ended'
# With the identity of a's QEMU, while b is not running. A socket that may be used is no file to open.
ids() {
	sed -n "s/^$1:\s*//p" "/proc/$(cat /run/libvirt/qemu/a.pid)/status" | xargs | tr ' ' ,
}
for vm in a b; do
	echo "a's QEMU at $vm: $(setpriv --reuid "$(ids Uid | cut -d, -f1)" --regid "$(ids Gid | cut -d, -f1)" \
		--groups "$(ids Groups)" cat "/run/vhost-binder/$vm.sock" 2>&1 | sed 's/.*: //')"
done
start b
follow b 'script ended'
follow a 'is greeting'
echo "QEMU runs as $(stat -c %U "/proc/$(cat /run/libvirt/qemu/b.pid)/")"
echo "QEMU is confined by $(cat "/proc/$(cat /run/libvirt/qemu/b.pid)/attr/current")"
# Neither a reload nor an upgrade ends the service that still runs in a.
systemctl reload vhost-binder
dpkg --install /root/vhost-binder_*.deb
vhost-binder status

# The supervisor outlives a serving process that is killed for lack of memory.
supervisor=$(systemctl show --value -p MainPID vhost-binder)
echo 1000 >"/proc/$(vhost-binder status --json | awk '/^  "pid"/ { print $2 + 0 }')/oom_score_adj"
echo f >/proc/sysrq-trigger
{ journalctl --follow --output=cat --unit=vhost-binder & } | sed -n '/killed by the OOM killer/q'
{ journalctl --follow --output=cat --unit=vhost-binder & } | sed -n '/taken the VMs over\|stopping/q'
test "$(systemctl show --value -p MainPID vhost-binder)" = "$supervisor"
systemctl is-active vhost-binder
vhost-binder status

dpkg --purge vhost-binder
systemctl is-active vhost-binder || echo "the package is gone, and so is its service"
