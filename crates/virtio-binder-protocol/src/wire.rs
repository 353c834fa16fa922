// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Every constant and structure on the wire. None of them may change once it is released.
//!
//! A bit or a number that is marked as retired never gets another meaning.

use crate::header::{constants, structs};

constants! {
    /// The version of the protocol.
    VERSION = 1;
    /// The device's provisional virtio id.
    DEVICE_ID = 60;
    /// The index of the queue for events.
    EVENT_QUEUE = 0;
    /// The index of the queue for requests.
    REQUEST_QUEUE = 1;
    /// The size of a buffer on the event queue.
    EVENT_SIZE = 1024;
    /// The longest name of a binder device or a program.
    MAX_NAME = 255;
    /// The longest security context.
    MAX_CONTEXT = 4096;

    /// Every driver and device has all of these bits. The bit `1 << 4` is retired.
    FEATURE_BASE = 0b110_0111;
    /// The driver polls, and so wants [`EVENT_CROWDED`].
    FEATURE_CROWDED = 1 << 3;
    /// The driver uses [`WR_LINKED`] and [`WR_FENCE`]. Without this, its agent gets no links.
    FEATURE_FENCES = 1 << 7;
    /// The driver's programs can be expected to know `BR_TRANSACTION_PENDING_FROZEN`.
    FEATURE_PENDING_FROZEN = 1 << 8;

    /// The lowest token that stands for files which the agent lends. The device chooses those.
    FIRST_AGENT_TOKEN = 1 << 31;
    /// The most bytes of messages in one [`OP_AGENT_SEND`].
    MAX_AGENT_SEND = 1 << 20;
    /// The size of the inbox that the guest module gives its agent.
    AGENT_INBOX_SIZE = 256 << 10;
    /// The longest text of a log.
    MAX_LOG = 16 << 20;

    /// Starts a session: [`Hello`], answered with [`HelloAnswer`] and the names of the devices.
    OP_HELLO = 1;
    /// Ends the session and all its processes.
    OP_BYE = 2;
    /// Opens a device: [`Open`], its name, the security context, the program's name and a uid.
    OP_OPEN = 3;
    /// Ends a process.
    OP_CLOSE = 4;
    /// Gives a process its mapping: [`Map`].
    OP_MAP = 5;
    /// Says that the mapping is gone.
    OP_UNMAP = 6;
    /// Makes the threads of a process return from their reads.
    OP_FLUSH = 7;
    /// Asks whether a thread has something to read. Answered with [`Value`].
    OP_POLL = 8;
    /// Runs an ioctl: [`Ioctl`], its code and its argument. Answered with the argument.
    OP_IOCTL = 9;
    /// [`WriteRead`], commands and segments. Answered with [`WriteReadAnswer`] and returns.
    OP_WRITE_READ = 10;
    /// Ends the read that a thread is blocked in.
    OP_INTERRUPT = 11;
    /// Completes a delivery: [`Accept`], page addresses and descriptors.
    OP_ACCEPT = 12;
    /// Takes a delivery back.
    OP_REJECT = 13;
    /// Asks for the pages that hold no buffer. Answered with a bitmap.
    OP_RECLAIM = 14;
    /// One of the `FREEZE_` actions, as a [`Value`]. Answered with [`Value`].
    OP_FREEZE = 15;
    /// Removes the private device whose instance is in a [`Value`].
    OP_FORGET = 16;
    /// Says that the next reset of the device is the guest going to sleep: a 64-bit cookie.
    OP_SUSPEND = 17;
    /// Takes up the session again after such a reset: the same cookie.
    OP_RESUME = 18;
    /// Asks whether the device sees a region of memory: [`Probe`], answered with [`ProbeAnswer`].
    OP_PROBE = 19;
    /// Says that there is an agent, in place of any before it: [`AgentInbox`].
    OP_AGENT_ATTACH = 20;
    /// Says that the agent has gone.
    OP_AGENT_DETACH = 21;
    /// [`AgentSend`], and a segment with the agent's messages.
    OP_AGENT_SEND = 22;
    /// Asks for a log: [`Log`] and page addresses. Answered with the text's length, as a [`Value`].
    OP_LOG = 23;

    /// The answer to the request whose tag is the id.
    EVENT_ANSWER = 1;
    /// The process with the id may have become readable.
    EVENT_POLLABLE = 2;
    /// The process with the id, which is being frozen, has no calls left.
    EVENT_DRAINED = 3;
    /// The device has finished with the token for files that is the id.
    EVENT_RELEASE_FILES = 4;
    /// Means nothing.
    EVENT_NOP = 5;
    /// The device has restarted and lost the session. The driver may start a new one.
    EVENT_RESTARTED = 6;
    /// The agent's inbox is filled up to the position that is the id.
    EVENT_AGENT = 7;
    // 8 and 9 are retired.
    /// The host is short of cores. Do not poll for as many microseconds as the status says.
    EVENT_CROWDED = 10;

    /// Read after writing.
    WR_READ = 1 << 0;
    /// Do not wait for something to read.
    WR_NONBLOCK = 1 << 1;
    /// The read buffer holds more than its first word.
    WR_HAS_RETURNS = 1 << 2;
    /// The read continues one that was answered with [`ANSWER_READ_MORE`].
    WR_RESUME = 1 << 3;
    /// Further requests of the same ioctl follow.
    WR_PARTIAL = 1 << 4;
    /// The driver checks transactions within its VM. The next two flags are about `peer`.
    WR_CHECKED = 1 << 5;
    /// The process may call the peer.
    WR_MAY_CALL = 1 << 6;
    /// The process may pass objects to the peer.
    WR_MAY_PASS = 1 << 7;
    /// Send no answer. This is only for what [`ANSWER_PLAIN`] and [`ANSWER_QUIET_REPLY`] allow.
    WR_QUIET = 1 << 8;
    // 1 << 9 is retired.
    /// The agent is not [`AGENT_UNLINKED`], so the transaction may have to wait for other agents.
    WR_LINKED = 1 << 10;
    /// It also has to wait for the VM's own agent, unless it stays within the VM.
    WR_FENCE = 1 << 11;

    /// Check `peer` and repeat the transaction.
    ANSWER_CHECK = 1 << 0;
    /// Close the descriptors that follow, and repeat the command.
    ANSWER_CLOSE_FDS = 1 << 1;
    /// The status is that of a command, and nothing was read.
    ANSWER_WRITE_FAILED = 1 << 2;
    /// There are more returns than one event holds.
    ANSWER_READ_MORE = 1 << 3;
    /// Put `BR_SPAWN_LOOPER` at the start of the read buffer.
    ANSWER_SPAWN = 1 << 4;
    /// Give the thread the value in `nice`.
    ANSWER_NICE = 1 << 5;
    /// The last return is a call or a reply.
    ANSWER_DELIVERY = 1 << 6;
    /// Its buffer is incomplete until [`OP_ACCEPT`].
    ANSWER_ACCEPT = 1 << 7;
    /// Give the thread the value in `nice`, if its own is higher.
    ANSWER_NICE_LIMIT = 1 << 8;
    /// If the thread's next request only frees the delivered buffer, it may have [`WR_QUIET`].
    ANSWER_PLAIN = 1 << 9;
    /// A hint that the delivery is a oneway call, and that another waits for it to be freed.
    ANSWER_BACKLOG = 1 << 10;
    /// If the thread's next request only replies to the delivered call, it may have [`WR_QUIET`].
    ANSWER_QUIET_REPLY = 1 << 11;
    // 1 << 12 is retired.

    /// Within a priority that has a policy, the bits of the nice value.
    PRIORITY_NICE = 0xff;
    /// The bits of the real-time priority.
    PRIORITY_REAL_TIME = 0xff << 8;
    /// The bits of the scheduling policy, as Linux numbers it.
    PRIORITY_POLICY = 0xff << 16;
    /// In an answer: give the thread only as much of this as its resource limits allow.
    PRIORITY_LENT = 1 << 29;
    /// With the top bit clear, this tells a priority that has a policy from a nice value.
    PRIORITY_HAS_POLICY = 1 << 30;

    /// The log `state`.
    LOG_STATE = 0;
    /// The log `transactions`.
    LOG_TRANSACTIONS = 1;
    /// The log `proc/PID`.
    LOG_PROCESS = 2;
    /// The log `failed_transaction_log`.
    LOG_FAILED = 3;
    /// The log `stats`.
    LOG_STATS = 4;

    /// Thaws the process.
    FREEZE_THAW = 0;
    /// Stops new calls. The value is 1 if [`EVENT_DRAINED`] will follow.
    FREEZE_BEGIN = 1;
    /// Completes the freeze, or fails with `EAGAIN`.
    FREEZE_FINISH = 2;
    /// Gives the freeze up.
    FREEZE_ABORT = 3;
    /// The value holds the `FROZEN_` flags.
    FREEZE_STATUS = 4;
    /// A call was refused since the process froze.
    FROZEN_REFUSED_CALL = 1 << 0;
    /// The process has transactions in progress.
    FROZEN_BUSY = 1 << 1;
    /// A oneway call arrived since the process froze.
    FROZEN_GOT_ONEWAY = 1 << 2;

    /// No transaction can overtake anything that the agent has passed on, or has yet to.
    AGENT_UNLINKED = 0;
    /// The agent has passed on all that programs have done, unless its events or watches show more.
    AGENT_IDLE = 1;
    /// Only the agent can tell whether it has.
    AGENT_BUSY = 2;

    /// No program has the open file. If it is a pipe's read end, none has or can open another.
    FACT_LAST = 1 << 0;
    /// It is a socket that has been shut down for sending.
    FACT_NO_SENDING = 1 << 1;
    /// It is a UNIX socket whose peer has been closed.
    FACT_NO_PEER = 1 << 2;
    /// Its position or its `O_APPEND` is not what its watch says.
    FACT_MOVED = 1 << 3;
    /// A program is in a call that uses its position, such as `read` but not `pread`.
    FACT_MOVING = 1 << 4;
    /// No program is. A driver that cannot tell gives neither fact.
    FACT_STILL = 1 << 5;
    /// The file is open for writing somewhere.
    FACT_WRITERS = 1 << 6;
    /// It is not. Again, a driver that cannot tell gives neither.
    FACT_NO_WRITERS = 1 << 7;
    /// In a watch's mask: give the socket's peer `ECONNRESET` if the agent dies.
    WATCH_RESET = 1 << 31;
    /// The driver cannot count a socket's packets.
    UNKNOWN_PACKETS = u32::MAX;

    /// This and the rest are the ioctls of Linux's `/dev/virtio-binder-agent`. Becomes the agent,
    /// whose epoll descriptor is the argument.
    AGENT_IOCTL_ATTACH = 0x62c6;
    /// Turns the files behind a token into descriptors, or closes them if the count is not theirs:
    /// [`AgentFiles`].
    AGENT_IOCTL_TAKE = 0x4010_62c1;
    /// Puts descriptors' files behind a token: [`AgentFiles`].
    AGENT_IOCTL_LEND = 0x4010_62c2;
    /// Returns 1 if any mapping can write to the file that is mapped at the argument's address.
    AGENT_IOCTL_IS_WRITABLE = 0x62c4;
    /// Keeps `splice` from caching the FUSE file whose descriptor is the argument.
    AGENT_IOCTL_GUARD = 0x62c5;
    /// Also lets it be mapped shared, but never writable.
    AGENT_IOCTL_GUARD_SHARED = 0x62c7;
    /// The argument is one of the `AGENT_` states.
    AGENT_IOCTL_STATE = 0x62c8;
    /// Replaces a descriptor's watch: [`AgentWatch`].
    AGENT_IOCTL_WATCH = 0x4018_62c9;
    /// Lists the links of the watches that have one of their facts, and returns how many there
    /// are: [`AgentFiles`].
    AGENT_IOCTL_SURPRISES = 0x4010_62ca;
    /// Fills in [`AgentFacts`].
    AGENT_IOCTL_INSPECT = 0xc028_62cb;
    /// Fails with `EAGAIN` if a program is moving the position, and otherwise: [`AgentSeek`].
    AGENT_IOCTL_SEEK = 0xc018_62cc;
    /// Gives `ECONNRESET` to the UNIX socket whose descriptor is the argument.
    AGENT_IOCTL_RESET = 0x62cd;
    /// Likewise to its peer.
    AGENT_IOCTL_RESET_PEER = 0x62ce;
    /// Returns 1 if the thread whose id is the argument has been killed.
    AGENT_IOCTL_IS_KILLED = 0x62cf;
    /// If the argument is 1, the freezer leaves the calling thread and its new threads alone.
    AGENT_IOCTL_STAY_AWAKE = 0x62d0;
}

structs! {
    /// The start of every request.
    Request {
        /// Comes back in the answer. If it is 0, there is no answer.
        tag: u64,
        /// One of the `OP_` values.
        op: u32,
        /// The driver's id for an open device, never 0.
        process: u32,
        /// The thread's tid.
        thread: u32,
        /// Zero.
        reserved: u32,
    }

    /// The start of every event.
    Event {
        /// What the event is about.
        id: u64,
        /// One of the `EVENT_` values.
        kind: u32,
        /// Zero, or a positive Linux error number.
        status: u32,
    }

    /// One number.
    Value {
        /// The number.
        value: u32,
    }

    /// The driver's offer.
    Hello {
        /// The optional features that it supports.
        features: u64,
        /// The highest version that it supports.
        version: u32,
        /// Zero.
        reserved: u32,
    }

    /// The device's choice.
    HelloAnswer {
        /// The features in use.
        features: u64,
        /// The version in use.
        version: u32,
        /// The size of the largest request.
        max_request: u32,
    }

    /// A process that opens a device.
    Open {
        /// Zero for a device of the host's, or else the driver's id for a private one.
        instance: u32,
        /// The opener's pid.
        pid: i32,
        /// The opener's nice value.
        nice: i32,
        /// Zero, or the error number that tells why it has no security context.
        context_error: u32,
        /// The length of the device's name.
        name_size: u32,
        /// The length of the security context.
        context_size: u32,
        /// The length of the program's name.
        program_size: u32,
        /// Zero.
        reserved: u32,
    }

    /// A mapping.
    Map {
        /// Its address in the process.
        base: u64,
        /// Its length.
        size: u32,
        /// The guest's page size.
        page_size: u32,
    }

    /// Who runs an ioctl.
    Ioctl {
        /// The thread's effective uid.
        euid: u32,
        /// Zero, or the error number with which the guest refuses a new context manager.
        veto: u32,
    }

    /// One part of a `BINDER_WRITE_READ`.
    WriteRead {
        /// The `WR_` flags.
        flags: u32,
        /// The length of the commands.
        write_size: u32,
        /// The room for returns.
        read_size: u32,
        /// The thread's nice value.
        nice: i32,
        /// The process's effective uid.
        euid: u32,
        /// The process that the driver has checked, or 0.
        peer: u32,
        /// The token for the transaction's files.
        files: u32,
        /// How many files the token stands for.
        file_count: u32,
        /// Zero, or the error number for the descriptor after those.
        file_error: u32,
        /// Zero.
        reserved: u32,
    }

    /// A piece of the sender's memory. Its bytes follow, or else its extents.
    Segment {
        /// How many bytes can be read.
        length: u32,
        /// How many extents follow.
        extent_count: u32,
    }

    /// A range of guest physical memory.
    Extent {
        /// Its address.
        address: u64,
        /// Its length.
        length: u32,
        /// Zero.
        reserved: u32,
    }

    /// The result of one part of a `BINDER_WRITE_READ`.
    WriteReadAnswer {
        /// The `ANSWER_` flags.
        flags: u32,
        /// How many bytes of commands were consumed.
        written: u32,
        /// The thread's new nice value.
        nice: i32,
        /// The process to check, or the one in this VM that waits for a reply, or 0.
        peer: u32,
        /// Where the call or reply begins among the returns.
        position: u32,
        /// The offset of its buffer in the mapping.
        buffer_offset: u32,
        /// The length of its buffer.
        buffer_size: u32,
        /// The token for its files.
        files: u32,
        /// How many files it has.
        file_count: u32,
        /// Zero.
        reserved: u32,
    }

    /// What the receiver supplies for a delivered buffer.
    Accept {
        /// How many 64-bit page addresses follow: one for each page that the buffer touches.
        page_count: u32,
        /// How many 32-bit descriptors follow those.
        fd_count: u32,
    }

    /// A random number that the driver has written to its memory.
    Probe {
        /// Where it is.
        address: u64,
        /// The number.
        value: u64,
    }

    /// The region of memory that holds a probe's address.
    ProbeAnswer {
        /// The address of its first byte.
        first: u64,
        /// The address of its last byte.
        last: u64,
        /// 1 if the device has read the number there, and otherwise 0.
        visible: u32,
        /// Zero.
        reserved: u32,
    }

    /// Which log to write, and where.
    Log {
        /// One of the `LOG_` values.
        kind: u32,
        /// The pid, for [`LOG_PROCESS`].
        pid: i32,
        /// The reader's uid.
        uid: u32,
        /// The guest's page size.
        page_size: u32,
        /// How many 64-bit page addresses follow. Nothing is written unless all of the text fits.
        page_count: u32,
        /// Zero.
        reserved: u32,
    }

    /// The circular buffer in which the device leaves messages for the agent.
    AgentInbox {
        /// Its address.
        address: u64,
        /// Its length, which is a power of two from 4 KiB to 16 MiB.
        size: u32,
        /// The position of the first byte. Positions count bytes, and wrap around at 32 bits.
        start: u32,
    }

    /// What the agent has read and written.
    AgentSend {
        /// The position up to which it has read its inbox.
        consumed: u32,
        /// The length of its messages.
        size: u32,
    }

    /// What the driver looks for in a file before each transaction.
    AgentWatch {
        /// For [`FACT_MOVED`].
        position: u64,
        /// Likewise: 1 for `O_APPEND`.
        appends: u32,
        /// The agent's descriptor.
        fd: u32,
        /// The agent's name for the watch.
        link: u32,
        /// The `FACT_` bits that the agent has to hear of. With 0, the watch ends.
        mask: u32,
    }

    /// What the driver can tell of a file at once.
    AgentFacts {
        /// Its position. For a pipe or a socket, a number that changes with each read.
        position: u64,
        /// Its length, as last known.
        size: u64,
        /// Which of a socket's first 64 packets are empty.
        empties: u64,
        /// How many packets a socket has received, or [`UNKNOWN_PACKETS`].
        packets: u32,
        /// Its type and permissions.
        mode: u32,
        /// The `FACT_` bits.
        facts: u32,
        /// The agent's descriptor.
        fd: u32,
    }

    /// Sets a regular file's position.
    AgentSeek {
        /// Unless this is all ones, the position is set only if it is this. Gets what it was.
        from: u64,
        /// The new position.
        to: u64,
        /// The agent's descriptor.
        fd: u32,
        /// Zero.
        reserved: u32,
    }

    /// A list for one of the agent's ioctls.
    AgentFiles {
        /// The address of an array of 32-bit descriptors, or links.
        fds: u64,
        /// How many there are.
        count: u32,
        /// The token.
        token: u32,
    }
}

impl Hello {
    /// That of a driver of this release that does not poll.
    pub const CURRENT: Self = Self {
        features: (FEATURE_BASE | FEATURE_FENCES | FEATURE_PENDING_FROZEN) as u64,
        version: VERSION,
        reserved: 0,
    };
}
