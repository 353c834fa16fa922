// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Gets an object from one open device to another on the same side, which only a transaction can do.
//!
//! The ferry is an open device with no workers, and its user plays both ends of each transaction.
//! Every object passes it, so its handles also tell whether two objects are the same.

use std::sync::Arc;

use binder_abi::{Command, FlatObject, Handle, TransactionFlags};
use binder_service_manager::{Call, Parcel};

use crate::open::{Open, Reference};
use crate::talk::{Count, Event, MALFORMED, OUT_OF_TURN, Received, Talk};
use crate::{Error, Result, priority};

pub struct Ferry {
    pub open: Arc<Open>,
    /// Tells a transaction from one that has been left behind by a device that was closed midway.
    ticket: u32,
}

impl Ferry {
    /// The device must have been introduced.
    pub fn new(open: Arc<Open>) -> Result<Self> {
        let nonblocking = open.device()?.set_nonblocking();
        nonblocking.map_err(|error| Error::System("make a device nonblocking", error))?;
        Ok(Self { open, ticket: 0 })
    }

    fn call(&mut self, from: &Open, parcel: Parcel) -> Result<Call> {
        self.ticket = self.ticket.wrapping_add(1);
        let target = *from.ferry.get().ok_or(MALFORMED)?;
        Ok(Call { target, code: self.ticket, message: parcel.into() })
    }

    fn receive(&self, talk: &mut Talk) -> Result<Received> {
        talk.queue(Command::EnterLooper);
        loop {
            match talk.next()? {
                Event::Call(call) if call.header.code == self.ticket => return Ok(call),
                Event::Call(call) if !call.is_oneway() => talk.answer_failed()?,
                _ => {}
            }
        }
    }

    /// Takes an object as `from` knows it, and returns the ferry's handle to it. If it is a proxy,
    /// `counts` gets what its driver has said about it.
    pub fn load(
        &mut self,
        from: &Arc<Open>,
        object: FlatObject,
        counts: &mut Vec<Count>,
    ) -> Result<Reference> {
        let (call, mut sender) =
            (self.call(from, Parcel::default().with_object(object))?, Talk::new(from));
        let _sent = sender.post_own(call, TransactionFlags::ONE_WAY)?;
        sender.await_sent(|count| counts.push(count))?;
        priority::keeping(|| {
            let call = self.receive(&mut Talk::new(&self.open))?;
            Reference::strong(&self.open, call.handle().ok_or(MALFORMED)?)
        })
    }

    /// Gives `to` a handle to a loaded object, which must not be its own.
    pub fn unload(&mut self, loaded: Handle, to: &Arc<Open>) -> Result<Reference> {
        let (call, mut caller) = (self.call(to, Parcel::default())?, Talk::new(to));
        let _sent = caller.post_own(call, TransactionFlags::empty())?;
        caller.flush()?;
        let answered = priority::keeping(|| {
            let mut talk = Talk::new(&self.open);
            let call = self.receive(&mut talk)?;
            talk.free(call);
            let object = FlatObject::remote(loaded, true, 0);
            talk.answer(Parcel::default().with_object(object), TransactionFlags::empty())
        });
        // The ferry finds nothing to read if the call has failed, and then the caller has the cause.
        match answered {
            Err(Error::System(_, error)) if error.kind() == std::io::ErrorKind::WouldBlock => {}
            Err(error) => crate::log::fatal(format_args!("the ferry has failed: {error}")),
            Ok(()) => {}
        }
        let reply = caller.await_reply(|_, _| Err(OUT_OF_TURN))?;
        Reference::strong(to, reply.handle().ok_or(MALFORMED)?)
    }
}
