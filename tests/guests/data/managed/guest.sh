#!/bin/sh
# SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
#
# What a stock guest does once it has booted. Nothing here loads the module or sets a mode.
set -e
trap 'echo "the script ended with $?"' EXIT
udevadm settle
test -d /sys/firmware/efi && echo "booted by UEFI"
if [ "$(cat /sys/class/dmi/id/product_serial)" = a ]; then
	runuser -u user -- /usr/local/bin/bt manager &
	runuser -u user -- /usr/local/bin/bt peer service 2
else
	answer=$(runuser -u user -- /usr/local/bin/bt check who service | tail -n 1)
	echo "uid $(runuser -u user -- id -u) was answered: $answer"
	runuser -u user -- /usr/local/bin/bt check payloads service
fi
