// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Keeps a stand-in at the same place as its original.
//!
//! FUSE tells nothing of a seek, and shows a `read` just as it does a `pread`. So the agent keeps a
//! descriptor for the stand-in, and asks the driver about that.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use virtio_binder_protocol::agent::{self, FileRequest, Place};
use virtio_binder_protocol::{FACT_LAST, FACT_MOVING, FACT_STILL};
use zerocopy::IntoBytes;

use crate::context::{Care, Context};
use crate::place;

pub struct Cursor {
    pub stand_in: Arc<OwnedFd>,
    link: u32,
    /// Where the stand-in is, unless a program has moved it.
    here: Place,
    /// Where the original is, as last heard.
    pub there: Place,
    /// An operation that moves the original is with the lender.
    pub is_moving: bool,
}

impl Cursor {
    pub fn new(stand_in: OwnedFd, link: u32, (here, there): (Place, Place)) -> Self {
        Self { stand_in: Arc::new(stand_in), link, here, there, is_moving: false }
    }

    fn tell(&self, op: u32, offset: u64, size: u32, context: &mut Context) {
        let request = FileRequest { op, offset, size, ..FileRequest::default() };
        context.send(agent::FILE_REQUEST, self.link, request.as_bytes());
    }

    fn tell_position(&mut self, position: u64, context: &mut Context) {
        (self.here.position, self.there.position) = (position, position);
        self.tell(agent::FILE_SEEK, position, 0, context);
    }

    fn tell_appends(&mut self, appends: u64, context: &mut Context) {
        if appends != self.here.appends {
            (self.here.appends, self.there.appends) = (appends, appends);
            self.tell(agent::FILE_APPEND, 0, (appends != 0).into(), context);
        }
    }

    /// For a read or a write that is about to be sent. Notes whether it moves the original.
    pub fn prepare(&mut self, request: &mut FileRequest, context: &mut Context) {
        let now = place::of(self.stand_in.as_fd(), context);
        self.tell_appends(now.appends, context);
        let writes = request.op == agent::FILE_WRITE;
        // A long read or write comes in parts, and the position moves only after the last.
        let is_here = request.offset == self.here.position;
        let appends = writes && now.appends != 0;
        // If the driver cannot tell, a later look makes up for a wrong guess.
        let facts = context.driver.inspect(self.stand_in.as_fd()).facts;
        let may_move = facts & FACT_MOVING != 0 || (writes && facts & FACT_STILL == 0);
        self.is_moving = may_move && (appends || is_here || request.offset == now.position);
        if self.is_moving && !appends && !is_here {
            self.tell_position(request.offset, context);
        }
        request.flags = if self.is_moving { agent::REQUEST_MOVES } else { 0 };
    }

    /// Such an operation has ended after so many bytes, by which the kernel will move the stand-in.
    pub fn on_moved(&mut self, request: &FileRequest, length: u32, there: Place) {
        if length > 0 {
            self.here.position = request.offset.saturating_add(length.into());
        }
        self.is_moving = false;
        self.on_place(there);
    }

    /// Has the original follow a program's seek, or else the stand-in follow the original.
    pub fn look(&mut self, context: &mut Context) -> io::Result<()> {
        let file = Arc::clone(&self.stand_in);
        let now = place::of(file.as_fd(), context);
        self.tell_appends(now.appends, context);
        if self.there.appends != now.appends {
            // This fails only for a file that allows nothing but appending, which a stand-in is not.
            let _ = place::set_appends(file.as_fd(), self.there.appends != 0);
            self.here.appends = self.there.appends;
        }
        let (from, to) = (self.here.position, self.there.position);
        if !self.is_moving && (now.position != from || from != to) {
            match context.driver.seek(file.as_fd(), Some(from), to) {
                Ok(found) if found == from => self.here.position = to,
                Ok(found) => self.tell_position(found, context),
                // A program is in the midst of a read or a write.
                Err(_) => {}
            }
        }
        self.renew_watch(context)
    }

    pub fn on_place(&mut self, there: Place) {
        if !self.is_moving {
            let position = there.position.min(i64::MAX.cast_unsigned());
            self.there = Place { position, appends: there.appends.min(1) };
        }
    }

    pub fn renew_watch(&self, context: &mut Context) -> io::Result<()> {
        context.set_care(self.link, Care::of(true, self.here != self.there));
        place::watch(self.stand_in.as_fd(), (self.link, self.here), FACT_LAST, context)
    }

    pub fn finish(self, context: &mut Context) {
        place::forget(self.stand_in.as_fd(), self.link, context);
        context.dispose(self.stand_in);
    }
}
