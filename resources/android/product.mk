# A product inherits this.

# Leave the agent out for a VM with pass_descriptors = false. It would exit at once, and init would
# start it again every five seconds.
PRODUCT_PACKAGES += virtio-binder-agent virtio-binder-bridge

# The product's own ueventd.rc has to import it.
PRODUCT_COPY_FILES += $(LOCAL_PATH)/ueventd.rc:$(TARGET_COPY_OUT_VENDOR)/etc/ueventd.virtio-binder.rc

# For writable shared memory, the product sets this before it inherits this file.
ifeq ($(VIRTIO_BINDER_WINDOW),true)
PRODUCT_COPY_FILES += $(LOCAL_PATH)/virtio-binder-window.rc:$(TARGET_COPY_OUT_VENDOR)/etc/init/virtio-binder-window.rc
endif
