# SPDX-License-Identifier: GPL-2.0
KDIR ?= $(or $(KERNEL_SRC),/lib/modules/$(shell uname -r)/build)
M ?= $(CURDIR)

modules modules_install clean:
	$(MAKE) -C $(KDIR) M=$(M) $@

.PHONY: modules modules_install clean
