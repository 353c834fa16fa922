// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! How the log says that a budget has no room.

use binder_core::Shortage;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Spent {
    #[error("its budget for {0} is spent")]
    Whole(&'static str),
    #[error("uid {1} has spent its part of the budget for {0}")]
    Part(&'static str, u32),
}

impl Spent {
    pub fn new(budget: &'static str, shortage: Shortage) -> Self {
        match shortage {
            Shortage::Part(user) => Self::Part(budget, user.uid()),
            _ => Self::Whole(budget),
        }
    }
}
