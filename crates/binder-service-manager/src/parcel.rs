// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! As much of AIDL's encoding as a service manager needs: words, strings and objects.

use binder_abi::{FdObject, FlatObject, Object};
use zerocopy::IntoBytes;

use crate::Error;

/// The contents of a call or a reply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parcel {
    /// The data, objects included.
    pub data: Vec<u8>,
    /// Where the objects are in it.
    pub offsets: Vec<u64>,
}

impl Parcel {
    /// Plain data.
    pub fn bytes(data: &[u8]) -> Self {
        Self { data: data.into(), offsets: Vec::new() }
    }

    fn align(&mut self) {
        self.data.resize(self.data.len().next_multiple_of(4), 0);
    }

    /// Appends a word.
    #[must_use]
    pub fn with_i32(mut self, value: i32) -> Self {
        self.align();
        self.data.extend(value.to_le_bytes());
        self
    }

    /// Appends a string, in UTF-16.
    #[must_use]
    pub fn with_str(self, text: &str) -> Self {
        // No mapping has room for a string whose length does not fit.
        let mut parcel = self.with_i32(i32::try_from(text.encode_utf16().count()).unwrap_or(-1));
        parcel.data.extend(text.encode_utf16().chain([0]).flat_map(u16::to_le_bytes));
        parcel.align();
        parcel
    }

    /// Appends an object.
    #[must_use]
    pub fn with_object(mut self, object: FlatObject) -> Self {
        self.align();
        self.offsets.push(self.data.len() as u64);
        self.data.extend_from_slice(object.as_bytes());
        self
    }

    pub(crate) fn object_at(&self, offset: u64) -> Option<FlatObject> {
        match Object::decode(self.data.get(usize::try_from(offset).ok()?..)?)? {
            Object::Flat(object) => Some(object),
            _ => None,
        }
    }

    /// The local objects and the handles.
    pub fn objects(&self) -> impl Iterator<Item = FlatObject> {
        self.offsets.iter().filter_map(|&offset| self.object_at(offset))
    }

    /// Reads from the start.
    pub fn reader(&self) -> Reader<'_> {
        Reader { parcel: self, position: 0 }
    }
}

/// A position in a [`Parcel`].
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    parcel: &'a Parcel,
    pub(crate) position: usize,
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Error> {
        let rest = self.parcel.data.get(self.position..).unwrap_or_default();
        let bytes = rest.get(..length).ok_or(Error::Malformed)?;
        self.position += length.next_multiple_of(4);
        Ok(bytes)
    }

    /// Reads a word.
    pub fn i32(&mut self) -> Result<i32, Error> {
        self.take(4)?.try_into().map(i32::from_le_bytes).or(Err(Error::Malformed))
    }

    /// Reads a string that is not null.
    pub fn string(&mut self) -> Result<String, Error> {
        let length = usize::try_from(self.i32()?).or(Err(Error::Malformed))?;
        let units =
            self.take(length.saturating_add(1).saturating_mul(2))?.chunks_exact(2).take(length);
        let units = units.map(|unit| u16::from_le_bytes([unit[0], unit[1]]));
        char::decode_utf16(units).collect::<Result<_, _>>().or(Err(Error::Malformed))
    }

    /// Reads the number of a file descriptor that the driver has translated.
    pub fn fd(&mut self) -> Result<u32, Error> {
        let is_translated = self.parcel.offsets.contains(&(self.position as u64));
        match Object::decode(self.take(size_of::<FdObject>())?) {
            Some(Object::Fd(object)) if is_translated => Ok(object.fd),
            _ => Err(Error::Malformed),
        }
    }

    /// Reads an object, or null. Only what the driver has translated counts as an object, so a
    /// sender cannot name the reader's own handles by writing their bytes.
    pub fn object(&mut self) -> Result<Option<FlatObject>, Error> {
        let offset = self.position as u64;
        self.take(size_of::<FlatObject>())?;
        match self.parcel.object_at(offset).ok_or(Error::Malformed)? {
            object if object.handle().is_none() && object.binder == 0 => Ok(None),
            object if object.is_strong() && self.parcel.offsets.contains(&offset) => {
                Ok(Some(object))
            }
            _ => Err(Error::Malformed),
        }
    }
}
