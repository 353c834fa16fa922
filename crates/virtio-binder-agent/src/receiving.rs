// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The stand-ins for a transaction that is arriving in this VM.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{self, Mode};
use virtio_binder_protocol::agent::{self, Descriptor};

use crate::classify::open_flags;
use crate::context::Context;
use crate::links::Links;
use crate::memory::Copy;

/// One descriptor of an offer.
enum Slot {
    Ready(OwnedFd),
    /// The same as the one with this index.
    Same(usize),
    Filling(Copy),
    /// It will come as `News::Opened`, or as the outcome of an order for shared memory.
    Opening,
}

/// An offer that has not been lent to the driver yet.
struct Offer {
    descriptors: Vec<Descriptor>,
    slots: Vec<Slot>,
}

/// An offer's token, and the index of a descriptor in it.
pub type Place = (u32, usize);

#[derive(Default)]
pub struct Receiving {
    /// By token.
    offers: BTreeMap<u32, Offer>,
    /// By link.
    filling: BTreeMap<u32, Place>,
    /// By the id that `News::Opened` will have.
    opening: BTreeMap<u64, Place>,
}

impl Receiving {
    pub fn reset(&mut self, context: &mut Context) {
        let tokens: Vec<u32> = self.offers.keys().copied().collect();
        tokens.into_iter().for_each(|token| self.remove(token, context));
    }

    pub fn offer(
        &mut self,
        token: u32,
        descriptors: Vec<Descriptor>,
        links: &mut Links,
        context: &mut Context,
    ) {
        let (mut slots, mut problem) = (Vec::new(), None);
        for (index, offered) in descriptors.iter().enumerate() {
            match self.begin((token, index), offered, links, context) {
                Ok(slot) => slots.push(slot),
                Err(error) => {
                    problem = Some((index, error));
                    break;
                }
            }
        }
        self.offers.insert(token, Offer { descriptors, slots });
        match problem {
            Some((index, error)) => self.fail((token, index), &error, context),
            None => self.lend_if_ready(token, context),
        }
    }

    fn begin(
        &mut self,
        place: Place,
        offered: &Descriptor,
        links: &mut Links,
        context: &mut Context,
    ) -> io::Result<Slot> {
        Ok(match offered.kind {
            agent::KIND_SAME => Slot::Same(offered.link as usize),
            agent::KIND_NULL => {
                Slot::Ready(fs::open("/dev/null", open_flags(offered), Mode::empty())?)
            }
            _ if offered.is_shared() => Slot::Opening,
            agent::KIND_MEMFD | agent::KIND_ASHMEM => {
                let copy = Copy::new(offered)?;
                if copy.is_full() {
                    return copy.finish().map(Slot::Ready);
                }
                self.filling.insert(offered.link, place);
                Slot::Filling(copy)
            }
            agent::KIND_FILE | agent::KIND_TERMINAL => {
                let twin = || links.files.as_ref()?.duplicate(offered);
                if let Some(file) = links.originals.reclaim(offered).or_else(twin) {
                    context.send(agent::CLOSE, offered.link, &[]);
                    return file.map(Slot::Ready);
                }
                self.opening.insert(links.file_system(context)?.hold(offered, context), place);
                Slot::Opening
            }
            _ => Slot::Ready(links.streams.hold(offered, context)?),
        })
    }

    pub fn on_opened(&mut self, id: u64, file: io::Result<OwnedFd>, context: &mut Context) {
        match (self.opening.remove(&id), file) {
            (Some(place), file) => self.complete(place, file, context),
            (None, file) => context.dispose(file),
        }
    }

    pub fn on_memory(&mut self, link: u32, bytes: &[u8], context: &mut Context) {
        let Some(&place) = self.filling.get(&link) else { return };
        let Some(slot) = self.slot(place) else { return };
        if let Slot::Filling(mut copy) = std::mem::replace(slot, Slot::Opening) {
            match copy.append(bytes) {
                Ok(()) if !copy.is_full() => *slot = Slot::Filling(copy),
                appended => {
                    self.filling.remove(&link);
                    self.complete(place, appended.and_then(|()| copy.finish()), context);
                }
            }
        }
    }

    pub fn close(&mut self, link: u32, context: &mut Context) {
        if let Some(place) = self.filling.remove(&link) {
            self.fail(place, &io::Error::other("its bytes stopped coming"), context);
        }
    }

    pub fn withdraw(&mut self, token: u32, context: &mut Context) {
        self.remove(token, context);
        context.driver.discard(token);
    }

    fn slot(&mut self, (token, index): Place) -> Option<&mut Slot> {
        self.offers.get_mut(&token)?.slots.get_mut(index)
    }

    pub fn complete(&mut self, place: Place, file: io::Result<OwnedFd>, context: &mut Context) {
        match (file, self.slot(place)) {
            (Ok(file), Some(slot)) => {
                *slot = Slot::Ready(file);
                self.lend_if_ready(place.0, context);
            }
            (Ok(file), None) => context.dispose(file),
            (Err(error), _) => self.fail(place, &error, context),
        }
    }

    fn lend_if_ready(&mut self, token: u32, context: &mut Context) {
        let Some(Offer { slots, .. }) = self.offers.get(&token) else { return };
        let mut files: Vec<BorrowedFd<'_>> = Vec::new();
        for slot in slots {
            files.push(match slot {
                Slot::Ready(file) => file.as_fd(),
                Slot::Same(index) if *index < files.len() => files[*index],
                Slot::Same(_) => {
                    return self.fail((token, 0), &io::ErrorKind::InvalidData.into(), context);
                }
                Slot::Filling(_) | Slot::Opening => return,
            });
        }
        match context.driver.lend(token, &files) {
            Ok(()) => self.remove(token, context),
            Err(error) => self.fail((token, 0), &error, context),
        }
    }

    /// Makes the transaction fail at its delivery. The daemon then closes its links.
    fn fail(&mut self, (token, index): Place, error: &io::Error, context: &mut Context) {
        let Some(Offer { descriptors, .. }) = self.offers.get(&token) else { return };
        let kind = Descriptor::name_of(descriptors.get(index).map_or(0, |offered| offered.kind));
        let reason = format!("the agent cannot make a stand-in for its {kind}: {error}");
        context.send(agent::COMPLAIN, token, reason.as_bytes());
        // First, so that the daemon still knows whom to name.
        context.outbox.flush();
        // If this fails too, the delivery fails when it has waited long enough.
        let _ = context.driver.lend(token, &[]);
        self.remove(token, context);
    }

    fn remove(&mut self, token: u32, context: &mut Context) {
        let Some(Offer { descriptors, slots }) = self.offers.remove(&token) else { return };
        if slots.iter().any(|slot| matches!(slot, Slot::Filling(_) | Slot::Opening)) {
            self.filling.retain(|_, place| place.0 != token);
            self.opening.retain(|_, place| place.0 != token);
        }
        let may_block =
            |offered: &Descriptor| matches!(offered.kind, agent::KIND_FILE | agent::KIND_TERMINAL);
        let files = slots.into_iter().zip(descriptors).filter_map(|(slot, offered)| match slot {
            Slot::Ready(file) if may_block(&offered) => Some(file),
            _ => None,
        });
        let files: Vec<OwnedFd> = files.collect();
        if !files.is_empty() {
            context.dispose(files);
        }
    }
}
