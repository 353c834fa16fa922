// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What the agent needs in order to put a file's pages into a window.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use virtio_binder_protocol::window::Region;

use super::Window;

/// The bit of [`Sharer::news`] that says that [`Sharer::regions`] has changed.
pub const NEWS_OF_REGIONS: u64 = 1 << 63;

/// A region that a [`Sharer`] has.
#[derive(Clone, Copy)]
pub struct Tenant {
    /// Where it is.
    pub region: Region,
    /// As from [`Sharer::identify`].
    pub identity: u64,
    /// No program has its file any more.
    pub is_unused: bool,
    /// Its pages are on their way out of the window.
    pub is_leaving: bool,
}

/// A guest's second module, or what takes its place in a host program.
pub trait Sharer: Send + Sync {
    /// By their numbers.
    fn windows(&self) -> &[Window];

    /// A descriptor that is readable while there is [news](Self::news).
    fn readiness(&self) -> BorrowedFd<'_>;

    /// Takes a bit for each window in which programs have posted wakes, and [`NEWS_OF_REGIONS`].
    fn news(&self) -> u64;

    /// All that it has, even from before this agent started.
    fn regions(&self) -> io::Result<Vec<Tenant>>;

    /// A memfd's or ashmem's identity, which is not 0, and whether it is in a region. An error of
    /// the kind `Unsupported` says why it never can be.
    fn identify(&self, file: BorrowedFd<'_>) -> io::Result<(u64, bool)>;

    /// Puts a file's pages into a region, with their bytes if it `copies` and otherwise with the
    /// region's. This can take long. Even if it fails, the region has to [leave](Self::leave).
    fn share(&self, region: &Region, file: BorrowedFd<'_>, copies: bool) -> io::Result<()>;

    /// The open file that is in a region.
    fn open(&self, region: &Region) -> io::Result<OwnedFd>;

    /// Turns a descriptor for shared memory into the one that a program gets.
    fn hand_out(&self, file: OwnedFd) -> io::Result<OwnedFd> {
        Ok(file)
    }

    /// Otherwise a memfd stands in for ashmem.
    fn has_ashmem(&self) -> bool {
        true
    }

    /// Wakes this VM's waiters on one of a region's words.
    fn wake(&self, region: &Region, offset: u64, bitset: u32);

    /// Begins to move a region's pages to private memory. It is listed until that is done.
    fn leave(&self, region: &Region);
}
