// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The interface name with which AIDL and HIDL begin a call. It is for reports, and decides nothing.

use crate::{Segment, SenderMemory};

/// A longer name is cut to this.
const LONGEST: usize = 96;

/// Printable ASCII, which is empty if the call names no interface.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interface {
    length: usize,
    text: [u8; LONGEST],
}

impl Default for Interface {
    fn default() -> Self {
        Self { length: 0, text: [0; LONGEST] }
    }
}

impl Interface {
    pub fn of(memory: &impl SenderMemory) -> Self {
        let mut head = [0; 16 + 2 * LONGEST];
        let head = &mut head[..(memory.readable(Segment::Data) as usize).min(16 + 2 * LONGEST)];
        memory
            .read(Segment::Data, 0, head)
            .ok()
            .and_then(|()| Self::parse(head))
            .unwrap_or_default()
    }

    fn parse(head: &[u8]) -> Option<Self> {
        // AIDL's length and UTF-16 follow three words since Android 11, two in 10, and one before.
        let aidl = |start: usize| {
            let (length, rest) = head.get(start..)?.split_first_chunk()?;
            let length = Some(u32::from_le_bytes(*length) as usize)
                .filter(|length| (3..1024).contains(length))?;
            let units = rest.get(..2 * length.min(LONGEST))?.chunks_exact(2);
            Self::collect(units.map(|unit| if unit[1] == 0 { unit[0] } else { 0 }))
        };
        let hidl = || {
            let text = &head[..head.iter().position(|byte| !byte.is_ascii_graphic())?];
            let is_hidl = head[text.len()] == 0 && text.contains(&b'@') && text.contains(&b':');
            Self::collect(text.iter().copied().filter(|_| is_hidl))
        };
        [12, 8, 4].into_iter().find_map(aidl).or_else(hidl)
    }

    pub fn collect(letters: impl Iterator<Item = u8>) -> Option<Self> {
        let mut name = Self::default();
        for (slot, letter) in name.text.iter_mut().zip(letters) {
            *slot = Some(letter).filter(u8::is_ascii_graphic)?;
            name.length += 1;
        }
        Some(name)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.text[..self.length]
    }

    pub fn name(&self) -> Option<String> {
        (self.length > 0).then(|| String::from_utf8_lossy(self.as_bytes()).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(head: &[u8]) -> Option<String> {
        Interface::parse(head)?.name()
    }

    fn aidl(header: &[u8], text: &str) -> Vec<u8> {
        let length = u32::try_from(text.len()).unwrap().to_le_bytes();
        header
            .iter()
            .copied()
            .chain(length)
            .chain(text.encode_utf16().flat_map(u16::to_le_bytes))
            .collect()
    }

    #[test]
    fn each_releases_header_gives_the_name_and_other_data_none() {
        for header in
            [&b"\0\0\0\x80\xff\xff\xff\xffTSYS"[..], b"\0\0\0\x80\xff\xff\xff\xff", b"\0\0\x40\0"]
        {
            assert_eq!(name(&aidl(header, "demo.IFoo")).unwrap(), "demo.IFoo");
            assert_eq!(name(&aidl(header, &"x".repeat(200))).unwrap().len(), LONGEST);
            assert_eq!(name(&aidl(header, "two\nlines")), None);
        }
        assert_eq!(name(b"a.b@1.0::IFoo\0\0\0").unwrap(), "a.b@1.0::IFoo");
        assert_eq!([name(b""), name(b"a password\0"), name(b"secret\0")], [None, None, None]);
    }
}
