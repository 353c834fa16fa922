// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The messages between the device and a guest's agent.
//! `docs/development/protocol.md` says how the driver carries them.
//!
//! The agent that has a file is its *lender*, and the one that makes a stand-in for it its
//! *holder*. A *link* connects the two. Each agent has its own number for a link.
//!
//! Each message is a [`Header`] and a body, with no padding. An agent MUST ignore a kind that it
//! does not know.
//!
//! # Passing a descriptor
//!
//! The device leaves the sender's request unanswered, and sends its agent a [`TAKE`]. Once that has
//! described the files, the device opens a link for each, and sends the receiver's agent an
//! [`OFFER`]. Memory is copied at this point. After the lender's [`SEND`], the transaction goes in
//! the ordinary way, and the receiver's driver installs the stand-ins when it is delivered.
//!
//! # Passing a stand-in on
//!
//! A lender that sends on one of its own stand-ins names that link as the [`Descriptor::origin`].
//! For a file or a terminal it opens no new link, and the device connects the receiver to the
//! original. A pipe or a socket is relayed through the VM in the middle.
//!
//! If the receiver is the original's own VM, the offer has that agent's number for it as its
//! `origin`. That agent hands out a pipe's or a socket's original only if `position` and
//! [`FLAG_DRAINED`] show that no byte would be lost or overtaken. Offers with the same `lender` and
//! `identity` are for one open file, and get one stand-in.

use zerocopy::{FromBytes, IntoBytes};

use crate::header::plain;
use crate::window::Region;

/// The most bytes in one read or write of a file. An append of this size stays in one piece.
pub const MAX_TRANSFER: u32 = 512 << 10;
/// The longest body of a message.
pub const MAX_BODY: u32 = MAX_TRANSFER + 64;
/// The most descriptors in one transaction.
pub const MAX_DESCRIPTORS: u32 = 1024;
/// What each [`DATA`] counts against [`Descriptor::allowance`], besides its bytes.
pub const DATA_OVERHEAD: u32 = 1024;

/// To a lender: take the files in [`Take`] from the driver, and [`DESCRIBE`] them. Their
/// transaction waits, unanswered, as the request with this id.
pub const TAKE: u32 = 1;
/// From a lender: a [`Descriptor`] for each file of the request. The lender gives each new link an
/// odd number. If the device refuses the request, it closes those links.
pub const DESCRIBE: u32 = 2;
/// From a lender: the request's transaction may go. All memory that is copied MUST have been sent
/// as [`MEMORY`] before this.
pub const SEND: u32 = 3;
/// From a lender: the request's transaction is to fail, for the reason in the text.
pub const REFUSE: u32 = 4;
/// To a holder: make a stand-in for each [`Descriptor`], and lend them to the driver under the
/// token in the id. Their links have even numbers. To fail the transaction, lend none.
pub const OFFER: u32 = 5;
/// To a holder: the transaction that the token was for will not be delivered.
pub const WITHDRAW: u32 = 6;
/// From a holder: it could not make the token's stand-ins. The text is the reason, for the log.
pub const COMPLAIN: u32 = 7;
/// In either direction: the link is over. With a text, it has been cut off for that reason. This is
/// an [effect](FIRST_EFFECT). A file's lender gets it once, with its own number for the file, when
/// the last link to that file has closed.
pub const CLOSE: u32 = 8;
/// To an agent: carry out all that has come, and pass on all that programs have done.
pub const FENCE: u32 = 9;
/// From an agent: it has done so for the [`FENCE`] with this id.
pub const SETTLED: u32 = 10;
/// To an agent: it has no link, and no transaction can overtake its messages any more.
pub const UNLINKED: u32 = 11;

/// The device passes this and every higher kind, short of [those for windows](crate::window), on to
/// the other end of the link in the id. It drops a message for a link that it does not know. If the
/// id is a lender's number for a file, the message goes to every link that leads to the file but
/// the one in [`Header::except`].
pub const FIRST_FORWARDED: u32 = 16;
/// The next bytes of memory that is being copied.
pub const MEMORY: u32 = 16;
/// Acknowledges [`DATA`] that has been written. The body is how much that counts, in 32 bits.
pub const CREDIT: u32 = 17;
/// From a lender: nobody else can read the original, so its bytes are taken as they are sent.
pub const SOLE: u32 = 18;
/// From a lender: others can read the original again, as they can when a link begins. While they
/// can, the bytes of its [`DATA`] stay in the original until they are [`CONSUMED`].
pub const SHARED: u32 = 19;
/// [`FileReply`], and the bytes read or a [`FileStatus`].
pub const FILE_REPLY: u32 = 20;
/// The terminal has had an event since the last request, and so may have become ready.
pub const READY: u32 = 21;

/// This and every higher kind is an *effect*, which no later transaction may overtake.
pub const FIRST_EFFECT: u32 = 32;
/// Bytes of a stream, or one packet. A pipe's may be split only at multiples of a page. Each
/// message counts its length and [`DATA_OVERHEAD`]. An agent MUST NOT leave more than
/// [`Descriptor::allowance`] unacknowledged by [`CREDIT`].
pub const DATA: u32 = 32;
/// A program has read this [`Span`] of the [`DATA`] that stays in a [`SHARED`] original, so the
/// other end removes it too. If it has gone there already, the link is cut off, since programs in
/// both VMs might otherwise keep the same bytes unnoticed.
pub const CONSUMED: u32 = 33;
/// No more [`DATA`] follows, unless a FIFO gets a new writer.
pub const END: u32 = 34;
/// No more [`DATA`] can be taken.
pub const STOP: u32 = 35;
/// The socket has `ECONNRESET`, since its peer has closed it with bytes unread.
pub const RESET: u32 = 36;
/// A program has had the error of that, which is reported only once.
pub const RESET_SEEN: u32 = 37;
/// From a holder: the socket's stand-in is closed. From a lender: the datagram socket's peer is.
pub const HANG_UP: u32 = 38;
/// A [`FileRequest`] for a file or a terminal, and the bytes to write. A link has one open at a
/// time. The device sets `file` and `access` in the header. A terminal that is not ready answers
/// `EAGAIN`.
pub const FILE_REQUEST: u32 = 39;
/// From a lender: the file is now at this [`Place`].
pub const MOVED: u32 = 40;
/// From a lender: the file's contents may have changed since they were read for a mapping.
pub const CHANGED: u32 = 41;

/// The same open file as the descriptor whose index is in `link`.
pub const KIND_SAME: u32 = 1;
/// `/dev/null`, which needs no link.
pub const KIND_NULL: u32 = 2;
/// One end of a pipe.
pub const KIND_PIPE: u32 = 3;
/// A connected UNIX socket of type `SOCK_STREAM`.
pub const KIND_STREAM: u32 = 4;
/// One of type `SOCK_SEQPACKET`.
pub const KIND_SEQPACKET: u32 = 5;
/// One of type `SOCK_DGRAM`.
pub const KIND_DATAGRAM: u32 = 6;
/// A regular file.
pub const KIND_FILE: u32 = 7;
/// A terminal.
pub const KIND_TERMINAL: u32 = 8;
/// A memfd. It is copied, unless it has [`FLAG_SHARED`].
pub const KIND_MEMFD: u32 = 9;
/// Likewise, ashmem.
pub const KIND_ASHMEM: u32 = 10;

/// It is open for reading.
pub const FLAG_READ: u32 = 1 << 0;
/// It is open for writing.
pub const FLAG_WRITE: u32 = 1 << 1;
/// It has `O_NONBLOCK`.
pub const FLAG_NONBLOCK: u32 = 1 << 2;
/// It has `O_APPEND`.
pub const FLAG_APPEND: u32 = 1 << 3;
/// It is a file that nobody has open for writing, and so may be mapped shared.
pub const FLAG_MAPPABLE: u32 = 1 << 4;
/// It is the stand-in of a stream, and all that was written to it has been sent.
pub const FLAG_DRAINED: u32 = 1 << 5;
/// It is memory that can still change, and so passes in a [window](crate::window) and has no link.
pub const FLAG_SHARED: u32 = 1 << 6;
/// Whoever receives that memory may not write to it.
pub const FLAG_PROTECTED: u32 = 1 << 7;

/// Reads `size` bytes at `offset`.
pub const FILE_READ: u32 = 1;
/// Writes at `offset`. The value is how many bytes were written.
pub const FILE_WRITE: u32 = 2;
/// Asks for a [`FileStatus`].
pub const FILE_STATUS: u32 = 3;
/// Sets the length to `offset`, and asks for a [`FileStatus`].
pub const FILE_TRUNCATE: u32 = 4;
/// Writes the file to its disk.
pub const FILE_SYNC: u32 = 5;
/// The value is the result of `poll`.
pub const FILE_POLL: u32 = 6;
/// Sets the position to `offset`. Like the next, this has no reply.
pub const FILE_SEEK: u32 = 7;
/// Sets `O_APPEND` if `size` is not 0, and otherwise clears it.
pub const FILE_APPEND: u32 = 8;

/// The read or write is at the original's position and not at `offset`, and moves that on.
pub const REQUEST_MOVES: u32 = 1 << 0;
/// The write goes to the end of the file.
pub const REQUEST_APPENDS: u32 = 1 << 1;
/// The read is for a mapping, and asks for a [`CHANGED`].
pub const REQUEST_MAPS: u32 = 1 << 2;

plain! {
    /// The start of every message.
    Header {
        /// What the message is.
        kind: u32,
        /// The length of its body.
        length: u32,
        /// The request, token or link that it is about.
        id: u32,
        /// Set by the device in a [`FILE_REQUEST`]: the number that the lender gave the file.
        file: u32,
        /// Likewise: which of [`FLAG_READ`] and [`FLAG_WRITE`] the holder was given.
        access: u32,
        /// If the id is a lender's number for a file: a link that is not to get the message, or 0.
        except: u32,
    }

    /// The files of a transaction that is going to another VM.
    Take {
        /// The driver's token for them.
        token: u32,
        /// How many there are.
        count: u32,
    }

    /// One file of a transaction.
    Descriptor {
        /// Its length, a pipe's capacity, or a socket's `SO_SNDBUF`.
        size: u64,
        /// Its position. For the stand-in of a stream that holds nothing unread, how many bytes or
        /// packets have come for it.
        position: u64,
        /// A lender gives the same to descriptors for one open file, in any transaction.
        identity: u64,
        /// Set by the device in an offer: whose `identity` that is.
        lender: u64,
        /// A socket's `SO_SNDTIMEO` and `SO_RCVTIMEO`, in microseconds.
        timeouts: [u64; 2],
        /// Set by the device in an offer: where shared memory is.
        region: Region,
        /// One of the `KIND_` values.
        kind: u32,
        /// The `FLAG_` bits.
        flags: u32,
        /// Its new link. A lender chooses an odd number, and the device even ones.
        link: u32,
        /// From a lender, the link through which it holds this as a stand-in. To a holder, the
        /// number that it gave the file itself, if that is coming back. Otherwise 0.
        origin: u32,
        /// A memfd's seals, or ashmem's protection.
        protection: u32,
        /// A socket's `SO_RCVBUF`.
        receive_buffer: u32,
        /// The start of the memory's name, padded with zeros.
        name: [u8; 32],
    }

    /// A part of a stream. It counts bytes, or a socket's packets, from the start of the link.
    Span {
        /// The first.
        from: u64,
        /// The one after the last.
        to: u64,
    }

    /// What all descriptors for one open file share.
    Place {
        /// Its position.
        position: u64,
        /// 1 if it has `O_APPEND`.
        appends: u64,
    }

    /// An operation on a file or a terminal.
    FileRequest {
        /// Comes back in the reply.
        tag: u64,
        /// A position in the file.
        offset: u64,
        /// One of the `FILE_` values.
        op: u32,
        /// How many bytes to read.
        size: u32,
        /// The `REQUEST_` bits.
        flags: u32,
        /// Zero.
        reserved: u32,
    }

    /// Its result.
    FileReply {
        /// The request's.
        tag: u64,
        /// Where the original is afterwards.
        place: Place,
        /// Depends on the operation.
        value: u32,
        /// Zero, or a positive Linux error number.
        error: u32,
    }

    /// What `fstat` shows of a file in another VM.
    FileStatus {
        /// Its length.
        size: u64,
        /// How many blocks of 512 bytes it takes.
        blocks: u64,
        /// The times of its last access, modification and change.
        seconds: [i64; 3],
        /// Their fractions.
        nanoseconds: [u32; 3],
        /// Its permission bits.
        mode: u32,
    }
}

/// A message's body is longer than [`MAX_BODY`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooLong;

impl Header {
    /// For a message with a body of `length` bytes.
    pub fn new(kind: u32, id: u32, length: usize) -> Self {
        Self { kind, id, length: u32::try_from(length).unwrap_or(u32::MAX), ..Self::default() }
    }

    /// Takes the first message off `bytes`, if all of it is there.
    pub fn split<'a>(bytes: &mut &'a [u8]) -> Result<Option<(Self, &'a [u8])>, TooLong> {
        let Ok((header, rest)) = Self::read_from_prefix(bytes) else { return Ok(None) };
        if header.length > MAX_BODY {
            return Err(TooLong);
        }
        Ok(rest.split_at_checked(header.length as usize).map(|(body, rest)| {
            *bytes = rest;
            (header, body)
        }))
    }

    /// The whole message.
    pub fn with_body(self, body: &[u8]) -> Vec<u8> {
        [self.as_bytes(), body].concat()
    }
}

impl Descriptor {
    /// The descriptors in a body, unless it has too many or a part of one.
    pub fn decode_all(body: &[u8]) -> Option<Vec<Self>> {
        let chunks = body.chunks(size_of::<Self>());
        (chunks.len() <= MAX_DESCRIPTORS as usize)
            .then(|| chunks.map(|chunk| Self::read_from_bytes(chunk).ok()).collect())?
    }

    /// Which of [`FLAG_READ`] and [`FLAG_WRITE`] it has.
    pub fn access(&self) -> u32 {
        self.flags & (FLAG_READ | FLAG_WRITE)
    }

    /// A regular file's.
    pub fn place(&self) -> Place {
        Place { position: self.position, appends: (self.flags & FLAG_APPEND != 0).into() }
    }

    /// Whether it is a pipe or a socket.
    pub fn is_stream(&self) -> bool {
        (KIND_PIPE..=KIND_DATAGRAM).contains(&self.kind)
    }

    /// Whether it is memory that passes in a window.
    pub fn is_shared(&self) -> bool {
        matches!(self.kind, KIND_MEMFD | KIND_ASHMEM) && self.flags & FLAG_SHARED != 0
    }

    /// The capacity of a pipe's stand-in.
    pub fn pipe_size(&self) -> usize {
        usize::try_from(self.size.min(1 << 20)).unwrap_or(0)
    }

    /// The most unacknowledged [`DATA`] in each direction of its link, which budgets count.
    pub fn allowance(&self) -> usize {
        let pipe = if self.kind == KIND_PIPE { self.pipe_size() } else { 0 };
        (384 << 10) + pipe.max(128 << 10)
    }

    /// What a kind is called.
    pub fn name_of(kind: u32) -> &'static str {
        match kind {
            KIND_NULL => "/dev/null",
            KIND_PIPE => "pipe",
            KIND_STREAM | KIND_SEQPACKET | KIND_DATAGRAM => "socket",
            KIND_FILE => "file",
            KIND_TERMINAL => "terminal",
            KIND_MEMFD => "memfd",
            KIND_ASHMEM => "ashmem",
            _ => "descriptor",
        }
    }
}
