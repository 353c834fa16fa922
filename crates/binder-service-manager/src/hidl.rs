// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The calls of `hwservicemanager` in Android 10 and later, and as much of HIDL's encoding as they
//! need.
//!
//! A string or a vector is a header of 16 bytes, with a pointer and a count, in a buffer object.
//! Its contents are another buffer object, whose address the driver writes into the header.

use binder_abi::{BufferObject, FlatObject, Handle};
use zerocopy::IntoBytes;

use crate::{Call, Error, Message, read_exception};

/// The interface that all others extend.
pub const BASE: &str = "android.hidl.base@1.0::IBase";
const MANAGER: &str = "android.hidl.manager@1.0::IServiceManager";
const MANAGER_1_2: &str = "android.hidl.manager@1.2::IServiceManager";

const GET: u32 = 1;
/// The code of `add`.
pub const ADD: u32 = 2;
const LIST_BY_INTERFACE: u32 = 5;
const REGISTER_FOR_NOTIFICATIONS: u32 = 6;
/// The code of `addWithChain`.
pub const ADD_WITH_CHAIN: u32 = 12;
const INTERFACE_CHAIN: u32 = u32::from_be_bytes(*b"\x0fCHN");

const HEADER: usize = 16;

/// The index of a buffer object, and the offset in it of the pointer to another.
type Parent = (usize, usize);

fn header(count: usize) -> [u8; HEADER] {
    zerocopy::transmute!([0, count as u64])
}

impl Message {
    fn with_buffer(mut self, bytes: Vec<u8>, parent: Option<Parent>) -> Self {
        let (index, offset) = parent.unwrap_or_default();
        let object = BufferObject {
            kind: BufferObject::TYPE,
            flags: if parent.is_some() { BufferObject::HAS_PARENT } else { 0 },
            buffer: 0,
            length: bytes.len() as u64,
            parent: index as u64,
            parent_offset: offset as u64,
        };
        self.parcel.offsets.push(self.parcel.data.len() as u64);
        self.parcel.data.extend_from_slice(object.as_bytes());
        self.buffers.push(bytes);
        self
    }

    fn with_letters(self, text: &str, parent: Parent) -> Self {
        self.with_buffer(text.bytes().chain([0]).collect(), Some(parent))
    }

    fn with_string(self, text: &str) -> Self {
        let index = self.parcel.offsets.len();
        self.with_buffer(header(text.len()).into(), None).with_letters(text, (index, 0))
    }

    fn with_strings(self, texts: &[String]) -> Self {
        let index = self.parcel.offsets.len();
        let headers = texts.iter().flat_map(|text| header(text.len())).collect();
        let message = self.with_buffer(header(texts.len()).into(), None);
        let message = message.with_buffer(headers, Some((index, 0)));
        texts.iter().enumerate().fold(message, |message, (nth, text)| {
            message.with_letters(text, (index + 1, nth * HEADER))
        })
    }
}

fn request(interface: &str) -> Message {
    let mut message = Message::default();
    message.parcel.data.extend(interface.bytes());
    message.parcel.data.resize((interface.len() + 1).next_multiple_of(4), 0);
    message
}

/// The instances of an interface that are running. [`read_strings`] reads the reply.
pub fn list(interface: &str) -> Call {
    let message = request(MANAGER).with_string(interface);
    Call { target: Handle::MANAGER, code: LIST_BY_INTERFACE, message }
}

/// Looks an instance up, and has it started if it is not running. [`read_object`] reads the reply.
pub fn get(interface: &str, instance: &str) -> Call {
    let message = request(MANAGER).with_string(interface).with_string(instance);
    Call { target: Handle::MANAGER, code: GET, message }
}

/// A service's own interface, and each that this extends. [`read_strings`] reads the reply.
pub fn chain(service: Handle) -> Call {
    Call { target: service, code: INTERFACE_CHAIN, message: request(BASE) }
}

/// Registers an instance under each of these interfaces. [`read_bool`] reads the reply.
///
/// The older `add` would make the manager ask the service, and so wait for another VM and believe it.
pub fn add(instance: &str, service: FlatObject, chain: &[String]) -> Call {
    let mut message = request(MANAGER_1_2).with_string(instance);
    message.parcel = message.parcel.with_object(service);
    Call { target: Handle::MANAGER, code: ADD_WITH_CHAIN, message: message.with_strings(chain) }
}

/// Has `listener` called whenever an instance is registered. [`read_bool`] reads the reply.
pub fn subscribe(interface: &str, instance: &str, listener: FlatObject) -> Call {
    let mut message = request(MANAGER).with_string(interface).with_string(instance);
    message.parcel = message.parcel.with_object(listener);
    Call { target: Handle::MANAGER, code: REGISTER_FOR_NOTIFICATIONS, message }
}

/// Reads a reply that is a vector of strings.
pub fn read_strings(reply: &Message) -> Result<Vec<&[u8]>, Error> {
    read_exception(&mut reply.parcel.reader())?;
    let count = reply.buffers.first().and_then(|header| header.get(8..)?.first_chunk());
    let count = u32::from_le_bytes(*count.ok_or(Error::Malformed)?);
    let texts = reply.buffers.iter().skip(2).map(|text| text.strip_suffix(&[0]));
    let texts: Option<Vec<_>> = texts.collect();
    texts.filter(|texts| texts.len() == count as usize).ok_or(Error::Malformed)
}

/// Reads a reply that is an object, or null.
pub fn read_object(reply: &Message) -> Result<Option<FlatObject>, Error> {
    let mut reader = reply.parcel.reader();
    read_exception(&mut reader)?;
    reader.object()
}

/// Reads a reply that is true or false.
pub fn read_bool(reply: &Message) -> Result<bool, Error> {
    let mut reader = reply.parcel.reader();
    read_exception(&mut reader)?;
    Ok(reader.i32()? & 0xff != 0)
}
