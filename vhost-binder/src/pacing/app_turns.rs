// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The turns among a guest's apps, which keep one of them from holding up the rest of its guest.
//!
//! An app's request that can be costly is *held* if other requests are waiting, or if the app has to
//! [rest](super::throttle). It is kept unanswered and untouched, and the apps then take
//! turns. Nothing else is ever held, so an app that rests still reads, and its death is told at once.

use std::collections::VecDeque;
use std::time::Instant;

use binder_core::User;
use smart_default::SmartDefault;

/// An app that rests or has requests held.
pub struct App<T> {
    pub user: User,
    pub rests_until: Instant,
    pub held: VecDeque<T>,
}

/// The first app that does not rest is next.
#[derive(SmartDefault)]
pub struct AppTurns<T> {
    pub apps: VecDeque<App<T>>,
    /// Until then the request queue goes first, so that turns take at most half of a busy worker.
    pub yields_until: Option<Instant>,
}

impl<T> AppTurns<T> {
    pub fn app(&mut self, user: User) -> &mut App<T> {
        let index = self.apps.iter().position(|app| app.user == user).unwrap_or_else(|| {
            self.apps.push_back(App { user, rests_until: Instant::now(), held: VecDeque::new() });
            self.apps.len() - 1
        });
        &mut self.apps[index]
    }

    pub fn take_next(&mut self, now: Instant) -> Option<T> {
        self.apps.retain(|app| app.rests_until > now || !app.held.is_empty());
        let index = self.apps.iter().position(|app| app.rests_until <= now)?;
        let mut app = self.apps.remove(index)?;
        let next = app.held.pop_front();
        if !app.held.is_empty() {
            self.apps.push_back(app);
        }
        next
    }

    /// Whether a request of this app's has to wait even if the request queue is empty.
    pub fn is_taken(&self, user: User) -> bool {
        self.apps.iter().any(|app| match app.rests_until > Instant::now() {
            true => app.user == user,
            false => !app.held.is_empty(),
        })
    }

    pub fn held(&self) -> impl Iterator<Item = &T> {
        self.apps.iter().flat_map(|app| &app.held)
    }

    pub fn held_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.apps.iter_mut().flat_map(|app| &mut app.held)
    }
}
