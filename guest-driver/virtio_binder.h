/* SPDX-License-Identifier: GPL-2.0 OR BSD-3-Clause */
/* Written by `cargo xtask header`. docs/development/protocol.md gives the meaning. */
#ifndef _VIRTIO_BINDER_H
#define _VIRTIO_BINDER_H

#include <linux/types.h>

#define VIRTIO_BINDER_CARRIER_TAG "vhost-binder"
#define VIRTIO_BINDER_VERSION 1
#define VIRTIO_BINDER_DEVICE_ID 60
#define VIRTIO_BINDER_EVENT_QUEUE 0
#define VIRTIO_BINDER_REQUEST_QUEUE 1
#define VIRTIO_BINDER_EVENT_SIZE 1024
#define VIRTIO_BINDER_MAX_NAME 255
#define VIRTIO_BINDER_MAX_CONTEXT 4096
#define VIRTIO_BINDER_FEATURE_BASE 103
#define VIRTIO_BINDER_FEATURE_CROWDED 8
#define VIRTIO_BINDER_FEATURE_FENCES 128
#define VIRTIO_BINDER_FEATURE_PENDING_FROZEN 256
#define VIRTIO_BINDER_FIRST_AGENT_TOKEN 2147483648
#define VIRTIO_BINDER_MAX_AGENT_SEND 1048576
#define VIRTIO_BINDER_AGENT_INBOX_SIZE 262144
#define VIRTIO_BINDER_MAX_LOG 16777216
#define VIRTIO_BINDER_OP_HELLO 1
#define VIRTIO_BINDER_OP_BYE 2
#define VIRTIO_BINDER_OP_OPEN 3
#define VIRTIO_BINDER_OP_CLOSE 4
#define VIRTIO_BINDER_OP_MAP 5
#define VIRTIO_BINDER_OP_UNMAP 6
#define VIRTIO_BINDER_OP_FLUSH 7
#define VIRTIO_BINDER_OP_POLL 8
#define VIRTIO_BINDER_OP_IOCTL 9
#define VIRTIO_BINDER_OP_WRITE_READ 10
#define VIRTIO_BINDER_OP_INTERRUPT 11
#define VIRTIO_BINDER_OP_ACCEPT 12
#define VIRTIO_BINDER_OP_REJECT 13
#define VIRTIO_BINDER_OP_RECLAIM 14
#define VIRTIO_BINDER_OP_FREEZE 15
#define VIRTIO_BINDER_OP_FORGET 16
#define VIRTIO_BINDER_OP_SUSPEND 17
#define VIRTIO_BINDER_OP_RESUME 18
#define VIRTIO_BINDER_OP_PROBE 19
#define VIRTIO_BINDER_OP_AGENT_ATTACH 20
#define VIRTIO_BINDER_OP_AGENT_DETACH 21
#define VIRTIO_BINDER_OP_AGENT_SEND 22
#define VIRTIO_BINDER_OP_LOG 23
#define VIRTIO_BINDER_EVENT_ANSWER 1
#define VIRTIO_BINDER_EVENT_POLLABLE 2
#define VIRTIO_BINDER_EVENT_DRAINED 3
#define VIRTIO_BINDER_EVENT_RELEASE_FILES 4
#define VIRTIO_BINDER_EVENT_NOP 5
#define VIRTIO_BINDER_EVENT_RESTARTED 6
#define VIRTIO_BINDER_EVENT_AGENT 7
#define VIRTIO_BINDER_EVENT_CROWDED 10
#define VIRTIO_BINDER_WR_READ 1
#define VIRTIO_BINDER_WR_NONBLOCK 2
#define VIRTIO_BINDER_WR_HAS_RETURNS 4
#define VIRTIO_BINDER_WR_RESUME 8
#define VIRTIO_BINDER_WR_PARTIAL 16
#define VIRTIO_BINDER_WR_CHECKED 32
#define VIRTIO_BINDER_WR_MAY_CALL 64
#define VIRTIO_BINDER_WR_MAY_PASS 128
#define VIRTIO_BINDER_WR_QUIET 256
#define VIRTIO_BINDER_WR_LINKED 1024
#define VIRTIO_BINDER_WR_FENCE 2048
#define VIRTIO_BINDER_ANSWER_CHECK 1
#define VIRTIO_BINDER_ANSWER_CLOSE_FDS 2
#define VIRTIO_BINDER_ANSWER_WRITE_FAILED 4
#define VIRTIO_BINDER_ANSWER_READ_MORE 8
#define VIRTIO_BINDER_ANSWER_SPAWN 16
#define VIRTIO_BINDER_ANSWER_NICE 32
#define VIRTIO_BINDER_ANSWER_DELIVERY 64
#define VIRTIO_BINDER_ANSWER_ACCEPT 128
#define VIRTIO_BINDER_ANSWER_NICE_LIMIT 256
#define VIRTIO_BINDER_ANSWER_PLAIN 512
#define VIRTIO_BINDER_ANSWER_BACKLOG 1024
#define VIRTIO_BINDER_ANSWER_QUIET_REPLY 2048
#define VIRTIO_BINDER_PRIORITY_NICE 255
#define VIRTIO_BINDER_PRIORITY_REAL_TIME 65280
#define VIRTIO_BINDER_PRIORITY_POLICY 16711680
#define VIRTIO_BINDER_PRIORITY_LENT 536870912
#define VIRTIO_BINDER_PRIORITY_HAS_POLICY 1073741824
#define VIRTIO_BINDER_LOG_STATE 0
#define VIRTIO_BINDER_LOG_TRANSACTIONS 1
#define VIRTIO_BINDER_LOG_PROCESS 2
#define VIRTIO_BINDER_LOG_FAILED 3
#define VIRTIO_BINDER_LOG_STATS 4
#define VIRTIO_BINDER_FREEZE_THAW 0
#define VIRTIO_BINDER_FREEZE_BEGIN 1
#define VIRTIO_BINDER_FREEZE_FINISH 2
#define VIRTIO_BINDER_FREEZE_ABORT 3
#define VIRTIO_BINDER_FREEZE_STATUS 4
#define VIRTIO_BINDER_FROZEN_REFUSED_CALL 1
#define VIRTIO_BINDER_FROZEN_BUSY 2
#define VIRTIO_BINDER_FROZEN_GOT_ONEWAY 4
#define VIRTIO_BINDER_AGENT_UNLINKED 0
#define VIRTIO_BINDER_AGENT_IDLE 1
#define VIRTIO_BINDER_AGENT_BUSY 2
#define VIRTIO_BINDER_FACT_LAST 1
#define VIRTIO_BINDER_FACT_NO_SENDING 2
#define VIRTIO_BINDER_FACT_NO_PEER 4
#define VIRTIO_BINDER_FACT_MOVED 8
#define VIRTIO_BINDER_FACT_MOVING 16
#define VIRTIO_BINDER_FACT_STILL 32
#define VIRTIO_BINDER_FACT_WRITERS 64
#define VIRTIO_BINDER_FACT_NO_WRITERS 128
#define VIRTIO_BINDER_WATCH_RESET 2147483648
#define VIRTIO_BINDER_UNKNOWN_PACKETS 4294967295
#define VIRTIO_BINDER_AGENT_IOCTL_ATTACH 25286
#define VIRTIO_BINDER_AGENT_IOCTL_TAKE 1074815681
#define VIRTIO_BINDER_AGENT_IOCTL_LEND 1074815682
#define VIRTIO_BINDER_AGENT_IOCTL_IS_WRITABLE 25284
#define VIRTIO_BINDER_AGENT_IOCTL_GUARD 25285
#define VIRTIO_BINDER_AGENT_IOCTL_GUARD_SHARED 25287
#define VIRTIO_BINDER_AGENT_IOCTL_STATE 25288
#define VIRTIO_BINDER_AGENT_IOCTL_WATCH 1075339977
#define VIRTIO_BINDER_AGENT_IOCTL_SURPRISES 1074815690
#define VIRTIO_BINDER_AGENT_IOCTL_INSPECT 3223872203
#define VIRTIO_BINDER_AGENT_IOCTL_SEEK 3222823628
#define VIRTIO_BINDER_AGENT_IOCTL_RESET 25293
#define VIRTIO_BINDER_AGENT_IOCTL_RESET_PEER 25294
#define VIRTIO_BINDER_AGENT_IOCTL_IS_KILLED 25295
#define VIRTIO_BINDER_AGENT_IOCTL_STAY_AWAKE 25296

struct virtio_binder_request {
	__le64 tag;
	__le32 op;
	__le32 process;
	__le32 thread;
	__le32 reserved;
};

struct virtio_binder_event {
	__le64 id;
	__le32 kind;
	__le32 status;
};

struct virtio_binder_value {
	__le32 value;
};

struct virtio_binder_hello {
	__le64 features;
	__le32 version;
	__le32 reserved;
};

struct virtio_binder_hello_answer {
	__le64 features;
	__le32 version;
	__le32 max_request;
};

struct virtio_binder_open {
	__le32 instance;
	__le32 pid;
	__le32 nice;
	__le32 context_error;
	__le32 name_size;
	__le32 context_size;
	__le32 program_size;
	__le32 reserved;
};

struct virtio_binder_map {
	__le64 base;
	__le32 size;
	__le32 page_size;
};

struct virtio_binder_ioctl {
	__le32 euid;
	__le32 veto;
};

struct virtio_binder_write_read {
	__le32 flags;
	__le32 write_size;
	__le32 read_size;
	__le32 nice;
	__le32 euid;
	__le32 peer;
	__le32 files;
	__le32 file_count;
	__le32 file_error;
	__le32 reserved;
};

struct virtio_binder_segment {
	__le32 length;
	__le32 extent_count;
};

struct virtio_binder_extent {
	__le64 address;
	__le32 length;
	__le32 reserved;
};

struct virtio_binder_write_read_answer {
	__le32 flags;
	__le32 written;
	__le32 nice;
	__le32 peer;
	__le32 position;
	__le32 buffer_offset;
	__le32 buffer_size;
	__le32 files;
	__le32 file_count;
	__le32 reserved;
};

struct virtio_binder_accept {
	__le32 page_count;
	__le32 fd_count;
};

struct virtio_binder_probe {
	__le64 address;
	__le64 value;
};

struct virtio_binder_probe_answer {
	__le64 first;
	__le64 last;
	__le32 visible;
	__le32 reserved;
};

struct virtio_binder_log {
	__le32 kind;
	__le32 pid;
	__le32 uid;
	__le32 page_size;
	__le32 page_count;
	__le32 reserved;
};

struct virtio_binder_agent_inbox {
	__le64 address;
	__le32 size;
	__le32 start;
};

struct virtio_binder_agent_send {
	__le32 consumed;
	__le32 size;
};

struct virtio_binder_agent_watch {
	__le64 position;
	__le32 appends;
	__le32 fd;
	__le32 link;
	__le32 mask;
};

struct virtio_binder_agent_facts {
	__le64 position;
	__le64 size;
	__le64 empties;
	__le32 packets;
	__le32 mode;
	__le32 facts;
	__le32 fd;
};

struct virtio_binder_agent_seek {
	__le64 from;
	__le64 to;
	__le32 fd;
	__le32 reserved;
};

struct virtio_binder_agent_files {
	__le64 fds;
	__le32 count;
	__le32 token;
};

#endif
