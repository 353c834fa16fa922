// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Restoring a core that was saved before some of its fields existed.
//!
//! A compact format does not say which fields it holds, and serde's derived code passes no context
//! down. So the layout that is being read is kept in the thread.

use std::cell::Cell;

use serde::{Deserialize, Deserializer};

use crate::Core;

thread_local! {
    static LAYOUT: Cell<u32> = const { Cell::new(Core::LAYOUT) };
}

impl Core {
    /// The number of the layout in which this release saves a core.
    pub const LAYOUT: u32 = 3;

    /// Restores a core that was saved in this layout or an earlier one, in a format such as
    /// postcard's, which gives the fields in order and without names.
    pub fn deserialize_layout<'de, D: Deserializer<'de>>(
        layout: u32,
        deserializer: D,
    ) -> Result<Self, D::Error> {
        LAYOUT.set(layout);
        let core = Self::deserialize(deserializer);
        LAYOUT.set(Self::LAYOUT);
        core
    }
}

/// Reads a field that the layout with this number has added.
pub(crate) fn since<'de, const FIRST: u32, D: Deserializer<'de>, T: Default + Deserialize<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    if LAYOUT.get() < FIRST { Ok(T::default()) } else { T::deserialize(deserializer) }
}
