# SPDX-License-Identifier: GPL-2.0
# Android's Kleaf gives KERNEL_SRC and a relative M, and can give no GKI=1.
KDIR ?= $(or $(KERNEL_SRC),/lib/modules/$(shell uname -r)/build)
M ?= $(CURDIR)
GKI ?= $(if $(wildcard $(KERNEL_SRC)/build.config.constants),1)

modules modules_install clean:
	$(MAKE) -C $(KDIR) M=$(M) GKI=$(GKI) $@

.PHONY: modules modules_install clean
