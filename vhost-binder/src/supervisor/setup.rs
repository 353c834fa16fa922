// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The vhost-user messages that bring a new back end to where a VMM's last one was.
//!
//! Only messages that a back end has accepted get here, and only the last of each kind is kept.

use std::collections::BTreeMap;
use std::io;

use rustix::net::sockopt::socket_type;
use vhost::vhost_user::VhostUserVirtioFeatures;
use vhost::vhost_user::message::FrontendReq::{self, *};
use vhost::vhost_user::message::VhostUserHeaderFlag;
use zerocopy::IntoBytes;

use crate::memory::SHARE_MEMORY;
use crate::supervision::frames::{Frame, malformed};

/// The flags of a request that wants no acknowledgement.
const VERSION_1: u32 = 1;
/// Above the 509 slots that the back end offers.
const MOST_MEMORY_MESSAGES: usize = 1024;

/// What is repeated, in this order: these, then the memory and its dirty log, and then each ring's.
const OF_DEVICE: [FrontendReq; 3] = [SET_PROTOCOL_FEATURES, SET_OWNER, SET_FEATURES];
const OF_RING: [FrontendReq; 7] = [
    SET_VRING_NUM,
    SET_VRING_BASE,
    SET_VRING_ADDR,
    SET_VRING_CALL,
    SET_VRING_ERR,
    SET_VRING_KICK,
    SET_VRING_ENABLE,
];

#[derive(Default)]
pub struct Setup {
    device: BTreeMap<FrontendReq, Frame>,
    memory: Vec<Frame>,
    log: Option<Frame>,
    rings: BTreeMap<u8, BTreeMap<FrontendReq, Frame>>,
    /// The rings that the VMM's very last messages have stopped, as they were before.
    just_stopped: BTreeMap<u8, BTreeMap<FrontendReq, Frame>>,
}

/// A request with no body.
pub fn request(code: FrontendReq) -> Frame {
    Frame { code: code.into(), flags: VERSION_1, body: Vec::new(), files: Vec::new() }
}

/// Which of a VMM's options has led to a message that the back end has refused.
pub fn cause_of_refusal(frame: &Frame) -> Option<String> {
    let code = FrontendReq::try_from(frame.code).ok()?;
    let first = frame.body.first().copied();
    match code {
        _ if OF_RING.contains(&code) && first > Some(1) => Some(
            "its VMM has set up more than the device's two queues; leave out QEMU's \
             num-request-queues and cloud-hypervisor's num_queues, and give two queue_sizes"
                .into(),
        ),
        SET_VRING_NUM => Some("its VMM's queue size is not a power of two of at most 32768".into()),
        SET_FEATURES => Some(
            "its VMM has turned on a feature that the device does not offer, such as packed or \
             iommu_platform"
                .into(),
        ),
        SET_VRING_ADDR => {
            Some(format!("its queues are in memory that its VMM has not shared; {SHARE_MEMORY}"))
        }
        SET_MEM_TABLE if first == Some(0) => {
            Some(format!("its VMM has shared no memory; {SHARE_MEMORY}"))
        }
        _ => None,
    }
}

/// The guest physical address in a message about one region.
fn region(frame: &Frame) -> Option<&[u8]> {
    frame.body.get(8..16)
}

impl Setup {
    /// Starts the rings again if cloud-hypervisor's save is refused, and then returns the messages
    /// for that. It stops both rings just before a save, and after a refusal it never starts them.
    ///
    /// It alone offers a socket for the snapshot. QEMU and crosvm offer a pipe, and their rings must
    /// stay stopped: QEMU may reset or load the guest's memory next, and would not tell.
    pub fn undo_stop(&mut self, frame: &Frame, reply: Option<&Frame>) -> Option<Vec<Frame>> {
        let is_refused = reply.is_some_and(|reply| reply.body.first() != Some(&0));
        let offers_pipe = || frame.files.iter().any(|file| socket_type(file).is_err());
        match FrontendReq::try_from(frame.code) {
            Ok(GET_VRING_BASE) => {}
            Ok(SET_DEVICE_STATE_FD) if !is_refused && !offers_pipe() => {}
            // At a reset it stops each ring apart, so only the last is listed.
            Ok(SET_DEVICE_STATE_FD | CHECK_DEVICE_STATE)
                if is_refused && !offers_pipe() && self.just_stopped.len() == 2 =>
            {
                self.rings = std::mem::take(&mut self.just_stopped);
                for (&index, ring) in &mut self.rings {
                    let enabled = [u32::from(index), 1].as_bytes().into();
                    ring.entry(SET_VRING_ENABLE).and_modify(|it| it.body = enabled);
                }
                return Some(self.of_rings().cloned().collect());
            }
            _ => self.just_stopped.clear(),
        }
        None
    }

    pub fn record(&mut self, mut frame: Frame, reply: Option<&Frame>) -> io::Result<()> {
        let Ok(code) = FrontendReq::try_from(frame.code) else { return Ok(()) };
        frame.flags &= !VhostUserHeaderFlag::NEED_REPLY.bits();
        // Every message about a ring begins with its index, and the back end has only two.
        let index = frame.body.first().copied().unwrap_or(0);
        match code {
            SET_MEM_TABLE => self.memory = vec![frame],
            ADD_MEM_REG => self.memory.push(frame),
            REM_MEM_REG => self.remove_region(frame),
            SET_LOG_BASE => self.log = Some(frame),
            GET_VRING_BASE => {
                let ring = self.rings.entry(index).or_default();
                self.just_stopped.insert(index, ring.clone());
                // A VMM sends these again when it starts the ring, whose memory may have gone by then.
                for code in [SET_VRING_ADDR, SET_VRING_CALL, SET_VRING_KICK] {
                    ring.remove(&code);
                }
                if let Some(Frame { body, .. }) = reply {
                    let base = Frame { body: body.clone(), ..request(SET_VRING_BASE) };
                    ring.insert(SET_VRING_BASE, base);
                }
            }
            RESET_OWNER => _ = self.device.remove(&SET_OWNER),
            RESET_DEVICE => {
                self.device.remove(&SET_FEATURES);
                self.forget_enabling();
            }
            _ if OF_DEVICE.contains(&code) => {
                let features =
                    frame.body.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
                let lacks = |feature: VhostUserVirtioFeatures| {
                    code == SET_FEATURES && features & feature.bits() == 0
                };
                // Without that feature the rings are enabled, and the message for it is an error.
                if lacks(VhostUserVirtioFeatures::PROTOCOL_FEATURES) {
                    self.forget_enabling();
                }
                // Memory can outgrow a log that is not in use, and a back end would then refuse it.
                self.log.take_if(|_| lacks(VhostUserVirtioFeatures::LOG_ALL));
                self.device.insert(code, frame);
            }
            _ if OF_RING.contains(&code) => {
                _ = self.rings.entry(index).or_default().insert(code, frame)
            }
            _ => {}
        }
        if self.memory.len() > MOST_MEMORY_MESSAGES {
            return Err(malformed("it has added more regions of memory than there are slots"));
        }
        Ok(())
    }

    fn forget_enabling(&mut self) {
        self.rings.values_mut().for_each(|ring| _ = ring.remove(&SET_VRING_ENABLE));
    }

    fn remove_region(&mut self, frame: Frame) {
        let added_it =
            |other: &Frame| other.code == u32::from(ADD_MEM_REG) && region(other) == region(&frame);
        match self.memory.iter().rposition(added_it) {
            Some(index) => _ = self.memory.remove(index),
            // It is part of the table.
            None => self.memory.push(frame),
        }
    }

    fn of_rings(&self) -> impl Iterator<Item = &Frame> {
        self.rings.values().flat_map(|ring| OF_RING.iter().filter_map(|code| ring.get(code)))
    }

    pub fn replay(&self) -> impl Iterator<Item = Frame> {
        let device = OF_DEVICE.iter().filter_map(|code| self.device.get(code));
        // A back end acknowledges nothing until it has been asked for its features.
        [request(GET_FEATURES)]
            .into_iter()
            .chain(device.chain(&self.memory).chain(&self.log).chain(self.of_rings()).cloned())
    }
}
