# A product inherits this.

PRODUCT_PACKAGES += virtio-binder-agent virtio-binder-bridge

# The product's own ueventd.rc has to import it.
PRODUCT_COPY_FILES += $(LOCAL_PATH)/ueventd.rc:$(TARGET_COPY_OUT_VENDOR)/etc/ueventd.virtio-binder.rc
