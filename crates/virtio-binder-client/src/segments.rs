// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Requests that end in segments, and the pages that are lent to the daemon for the large ones.

use virtio_binder_protocol as wire;
use zerocopy::IntoBytes;

use crate::Result;
use crate::process::length;
use crate::transport::{Answer, PAGE_SIZE, Transport};

/// A request whose pages the daemon may read until it has answered.
pub struct Submitted {
    tag: u64,
    lent: Vec<u64>,
}

impl Submitted {
    pub fn answer(self, transport: &Transport) -> Result<Answer> {
        transport.answer(self.tag).inspect(|_| transport.free(self.lent))
    }
}

/// Sends `body` and then the segments. If that fails, no page stays taken.
pub fn submit(
    transport: &Transport,
    (op, process, thread): (u32, u32, u32),
    mut body: Vec<u8>,
    segments: &[&[u8]],
) -> Result<Submitted> {
    let mut lent = Vec::new();
    let built = segments.iter().try_for_each(|bytes| add(transport, &mut body, bytes, &mut lent));
    match built.and_then(|()| transport.submit(op, process, thread, &body)) {
        Ok(tag) => Ok(Submitted { tag, lent }),
        Err(error) => {
            transport.free(lent);
            Err(error)
        }
    }
}

fn add(transport: &Transport, body: &mut Vec<u8>, bytes: &[u8], lent: &mut Vec<u64>) -> Result<()> {
    body.resize(body.len().next_multiple_of(8), 0);
    let whole = length(bytes)?;
    let extent_count = if whole > PAGE_SIZE { whole.div_ceil(PAGE_SIZE) } else { 0 };
    body.extend_from_slice(wire::Segment { length: whole, extent_count }.as_bytes());
    if extent_count == 0 {
        body.extend_from_slice(bytes);
        return Ok(());
    }
    for chunk in bytes.chunks(PAGE_SIZE as usize) {
        let address = transport.allocate()?;
        lent.push(address);
        transport.write(address, chunk)?;
        body.extend_from_slice(
            wire::Extent { address, length: length(chunk)?, reserved: 0 }.as_bytes(),
        );
    }
    Ok(())
}
