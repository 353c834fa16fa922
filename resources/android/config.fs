[AID_VENDOR_BINDER_BRIDGE]
value: 2960

# virtio-binder-agent.rc has this number too.
[AID_VENDOR_BINDER_AGENT]
value: 2961
