# A board's BoardConfig.mk includes this.

virtio_binder_dir := $(patsubst %/,%,$(dir $(lastword $(MAKEFILE_LIST))))

BOARD_KERNEL_CMDLINE += virtio_binder.android_priorities=1
BOARD_VENDOR_SEPOLICY_DIRS += $(virtio_binder_dir)/sepolicy/agent $(virtio_binder_dir)/sepolicy/bridge
TARGET_FS_CONFIG_GEN += $(virtio_binder_dir)/config.fs

ifeq ($(VIRTIO_BINDER_WINDOW),true)
BOARD_VENDOR_SEPOLICY_DIRS += $(virtio_binder_dir)/sepolicy/window
endif
