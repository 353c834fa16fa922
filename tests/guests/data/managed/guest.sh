#!/bin/sh
# SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
#
# What a stock guest does once it has booted. Nothing here loads the module or sets a mode.
set -e
trap 'echo "the script ended with $?"' EXIT
as_user() {
	runuser -u user -- env PATH=/usr/local/bin "$@"
}
udevadm settle
echo "the agent is $(systemctl is-active virtio-binder-agent)"
test -d /sys/firmware/efi && echo "booted by UEFI"
if [ "$(cat /sys/class/dmi/id/product_serial)" = a ]; then
	as_user BINDER=/dev/hwbinder bt manager &
	as_user BINDER=/dev/hwbinder bt peer echo 1 &
	as_user RUST_LOG=info rsb_hub --insecure-allow-all 2>&1 | {
		grep --max-count=1 'serving on'
		as_user binder-demo serve hello
	}
else
	echo "uid $(runuser -u user -- id -u) was answered: $(as_user binder-demo greet hello)"
	as_user binder-demo shout hello
	as_user BINDER=/dev/hwbinder bt check file echo
	as_user BINDER=/dev/hwbinder bt check payloads echo
fi
