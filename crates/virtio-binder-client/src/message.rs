// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Calls and replies in AIDL's encoding, with the objects that they keep alive.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use binder_abi::{FdObject, FlatObject};
use binder_service_manager::{Dialect, Reader, Service, read_exception};

use crate::{Binder, Error, Payload, Result};

/// The contents of a call or a reply.
#[derive(Clone)]
pub struct Message {
    pub(crate) dialect: Dialect,
    pub(crate) payload: Payload,
    pub(crate) objects: Vec<Binder>,
    /// A descriptor in the payload is an index into these.
    pub(crate) files: Vec<Arc<OwnedFd>>,
}

impl Message {
    pub(crate) fn new(dialect: Dialect, payload: Payload) -> Self {
        Self { dialect, payload, objects: Vec::new(), files: Vec::new() }
    }

    /// Appends an `int`, a `boolean` or a `char`.
    #[must_use]
    pub fn with_i32(self, value: i32) -> Self {
        Self { payload: self.payload.with_i32(value), ..self }
    }

    /// Appends a `String`.
    #[must_use]
    pub fn with_str(self, text: &str) -> Self {
        Self { payload: self.payload.with_str(text), ..self }
    }

    /// Appends an object, which must be of the [`Peer`](crate::Peer) that sends this.
    #[must_use]
    pub fn with_binder(mut self, binder: &Binder) -> Self {
        self.objects.push(binder.clone());
        Self { payload: self.dialect.with_service(self.payload, binder.service()), ..self }
    }

    /// Appends a bare `FileDescriptor`, as `dump` takes one. The message keeps it open.
    #[must_use]
    pub fn with_fd(mut self, file: impl Into<OwnedFd>) -> Self {
        // The two kinds of object have the same layout.
        let object = FlatObject {
            kind: FdObject::TYPE,
            flags: 0x7f | FlatObject::ACCEPTS_FDS,
            binder: self.files.len() as u64,
            cookie: 0,
        };
        self.files.push(Arc::new(file.into()));
        Self { payload: self.payload.with_object(object), ..self }
    }

    /// Appends a `ParcelFileDescriptor`. The message keeps it open.
    #[must_use]
    pub fn with_parcel_fd(self, file: impl Into<OwnedFd>) -> Self {
        // It is not null, and has no second descriptor for a status.
        self.with_i32(1).with_i32(0).with_fd(file)
    }

    /// Appends bytes as they are, for any other type.
    #[must_use]
    pub fn with_raw(mut self, bytes: &[u8]) -> Self {
        self.payload.data.extend_from_slice(bytes);
        self
    }

    /// All of its bytes.
    pub fn raw(&self) -> &[u8] {
        &self.payload.data
    }

    /// Reads from the start.
    pub fn values(&self) -> Values<'_> {
        Values { message: self, reader: self.payload.reader() }
    }

    /// Reads the results in an AIDL reply, or fails with its exception.
    pub fn results(&self) -> Result<Values<'_>> {
        let mut values = self.values();
        read_exception(&mut values.reader)?;
        Ok(values)
    }

    pub(crate) fn find(&self, Service { object, stability, .. }: Service) -> Result<Binder> {
        let is_it = |binder: &&Binder| {
            (binder.flat().kind, binder.flat().binder) == (object.kind, object.binder)
        };
        let found = self.objects.iter().find(is_it).ok_or(Error::Malformed)?;
        Ok(Binder(found.0.clone(), stability))
    }
}

/// What is left to read of a [`Message`].
pub struct Values<'a> {
    /// The whole of it.
    pub message: &'a Message,
    pub(crate) reader: Reader<'a>,
}

impl Values<'_> {
    /// Reads an `int`, a `boolean` or a `char`.
    pub fn i32(&mut self) -> Result<i32> {
        Ok(self.reader.i32()?)
    }

    /// Reads a `String` that is not null.
    pub fn string(&mut self) -> Result<String> {
        Ok(self.reader.string()?)
    }

    /// Reads a bare `FileDescriptor`, and returns a duplicate of it.
    pub fn fd(&mut self) -> Result<OwnedFd> {
        let file = self.message.files.get(self.reader.fd()? as usize).ok_or(Error::Malformed)?;
        Ok(file.try_clone()?)
    }

    /// Reads a `ParcelFileDescriptor` or null, and returns a duplicate of its descriptor.
    pub fn parcel_fd(&mut self) -> Result<Option<OwnedFd>> {
        if self.i32()? == 0 {
            return Ok(None);
        }
        let (has_status_channel, file) = (self.i32()? != 0, self.fd()?);
        if has_status_channel {
            self.fd()?;
        }
        Ok(Some(file))
    }

    /// Reads an object, or null.
    pub fn binder(&mut self) -> Result<Option<Binder>> {
        let service = self.message.dialect.read_service(&mut self.reader)?;
        service.map(|service| self.message.find(service)).transpose()
    }
}
