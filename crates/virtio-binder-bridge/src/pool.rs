// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The open devices that serve as backs and fronts. A few unused ones are kept, since each takes a
//! thread and an introduction to make.

use std::sync::{Arc, Mutex};

use crate::open::Open;
use crate::quota::{Charge, OPENS, Payer};
use crate::{Bridge, BySide, Error, Result, Side, lock};

const MOST_SPARES: usize = 4;

pub type Spares = BySide<Mutex<Vec<Arc<Open>>>>;

/// The use of an open device. It lasts for as long as a call is under way there, or else another
/// party's death could end that call.
pub struct Lease {
    pub open: Arc<Open>,
    spares: &'static Spares,
    _charge: Charge,
}

impl Bridge {
    pub(crate) fn lease(&'static self, side: Side, payer: Payer) -> Result<Arc<Lease>> {
        let _charge = OPENS.charge(payer, 1)?;
        let open = lock(&self.spares[side]).pop().ok_or(Error::NoSpare(side))?;
        Ok(Arc::new(Lease { open, spares: &self.spares, _charge }))
    }

    /// This waits for the local manager.
    pub(crate) fn add_spare(&'static self, side: Side) -> Result<()> {
        // The manager's death must not be taken for that of a call's target.
        let open = self.porter.open(side).map_err(|error| match error {
            Error::Dead => Error::NoManager,
            other => other,
        })?;
        self.add_worker(&open)?;
        lock(&self.spares[side]).push(open);
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut spares = lock(&self.spares[self.open.side]);
        if spares.len() < MOST_SPARES && !self.open.is_closed() {
            spares.push(Arc::clone(&self.open));
        } else {
            self.open.close();
        }
    }
}
