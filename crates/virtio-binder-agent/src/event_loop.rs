// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The event loop, where each event goes, and what it takes to settle.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::io::Errno;
use virtio_binder_protocol::agent::{self, Descriptor, Header, MAX_BODY, Take};
use virtio_binder_protocol::window::{self, Region};
use virtio_binder_protocol::{AGENT_BUSY, AGENT_IDLE, AGENT_UNLINKED};
use zerocopy::FromBytes;

use crate::context::{Context, NOTICES, News};
use crate::fuse::{FileSystem, Mount};
use crate::links::{Links, Occasion};
use crate::receiving::Receiving;
use crate::sending::Sending;
use crate::shared::{Order, OrderOutcome, Shared};

/// Between fences, what wakes nobody is looked for after the first of these pauses, and then ever
/// more rarely.
const SHORTEST_PAUSE: Duration = Duration::from_millis(8);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// What one link does to its file can be an event for another. A fence follows so many such steps.
const ROUNDS: usize = 4;
const EVENTS_AT_ONCE: usize = 256;

struct EventLoop {
    context: Context,
    links: Links,
    sending: Sending,
    receiving: Receiving,
    shared: Option<Shared>,
    /// The fences that wait for chores: the id of each, and the number of its last chore.
    fences: VecDeque<(u32, u64)>,
    next_look: Option<Instant>,
    pause: Duration,
    /// It has had a link since the daemon last said that it has none.
    is_linked: bool,
}

pub fn run(
    context: Context,
    mount: Option<Mount>,
    shared: Option<Shared>,
) -> io::Result<Infallible> {
    context.driver.stay_awake(true);
    let (mut links, sending, receiving, fences): (Links, _, _, _) = Default::default();
    // If this fails, the first file that arrives has it tried again, and reports the error.
    links.files = mount.and_then(|mount| FileSystem::new(mount, &context).ok());
    let (next_look, pause, is_linked) = (None, SHORTEST_PAUSE, false);
    let mut agent = EventLoop {
        context,
        links,
        sending,
        receiving,
        shared,
        fences,
        next_look,
        pause,
        is_linked,
    };
    // The start of a message, and then whatever the next read brings.
    let (mut input, mut held) = (vec![0; size_of::<Header>() + MAX_BODY as usize], 0);
    loop {
        match agent.turn(&mut input, &mut held) {
            // A batch of messages that was lost would leave the links in an unknown state.
            Err(error)
                if matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::OutOfMemory) =>
            {
                held = 0;
                agent.start_anew()?;
            }
            other => other?,
        }
    }
}

impl EventLoop {
    fn turn(&mut self, input: &mut [u8], held: &mut usize) -> io::Result<()> {
        self.advance_shared()?;
        let [has_messages, has_events, has_news, has_wakes] = self.wait()?;
        if let Some(shared) = self.shared.as_mut().filter(|_| has_wakes) {
            shared.on_news(&mut self.context);
            if !(has_messages || has_events || has_news) {
                return Ok(());
            }
        }
        self.context.driver.set_state(AGENT_BUSY);
        if has_events {
            self.take_events(Occasion::Event);
        }
        if has_news {
            self.context.news.take_all().into_iter().for_each(|news| self.on_news(news));
        }
        if has_messages {
            self.read(input, held)?;
        }
        self.keep_time(has_messages || has_events || has_news);
        self.take_notices(Occasion::Event);
        self.answer_fences();
        self.context.outbox.finish()
    }

    fn advance_shared(&mut self) -> io::Result<()> {
        let Self { shared: Some(shared), context, .. } = self else { return Ok(()) };
        shared.advance(context);
        context.outbox.finish()
    }

    /// Goes on with the transactions whose shared memory is in its window, or cannot get there.
    fn take_outcomes(&mut self) {
        let Self { shared, sending, receiving, context, .. } = self;
        for outcome in shared.iter_mut().flat_map(|shared| shared.outcomes.drain(..)) {
            match outcome {
                OrderOutcome::Lent(link, result) => sending.on_placed(link, result, context),
                OrderOutcome::Held(place, file) => receiving.complete(place, file, context),
            }
        }
    }

    fn wait(&self) -> io::Result<[bool; 4]> {
        let Context { driver, events, news, unsettled, chores, .. } = &self.context;
        driver.set_state(match () {
            () if !unsettled.is_empty() || !chores.is_empty() => AGENT_BUSY,
            () if self.is_linked || !self.links.is_empty() => AGENT_IDLE,
            () => AGENT_UNLINKED,
        });
        let deadline = chores.values().map(|chore| chore.0).chain(self.next_look);
        let deadline = deadline.chain(self.shared.as_ref().and_then(Shared::deadline));
        let timeout = deadline.min().and_then(|at| Timespec::try_from(at - Instant::now()).ok());
        let wakes = self.shared.as_ref().map(|shared| shared.sharer().readiness());
        let mut watched =
            [driver.readiness(), events.as_fd(), news.bell(), wakes.unwrap_or(news.bell())]
                .map(|file| PollFd::from_borrowed_fd(file, PollFlags::IN));
        match poll(&mut watched[..3 + usize::from(wakes.is_some())], timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => Ok(watched.map(|file| !file.revents().is_empty())),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns how many there were.
    fn take_events(&mut self, occasion: Occasion) -> usize {
        let mut room = [MaybeUninit::uninit(); EVENTS_AT_ONCE];
        let ready = epoll::wait(&self.context.events, &mut room, Some(&Timespec::default()));
        let events = ready.map_or(&[][..], |(events, _)| events);
        for event in events {
            match u32::try_from(event.data.u64()).unwrap_or(NOTICES) {
                NOTICES => self.context.notices.read_events(),
                link => self.links.on_event(link, occasion, &mut self.context),
            }
        }
        self.take_notices(occasion);
        events.len()
    }

    fn take_notices(&mut self, occasion: Occasion) {
        while let Some(link) = self.context.notices.take_news() {
            self.links.on_event(link, occasion, &mut self.context);
        }
    }

    /// Looks at the links where a program may have done something that wakes nobody.
    fn look(&mut self, occasion: Occasion) {
        let mut links = self.context.unsettled.clone();
        links.extend(&self.context.stretched);
        links.extend(self.context.driver.surprises());
        links.into_iter().for_each(|link| self.links.look(link, occasion, &mut self.context));
    }

    /// Passes on all that programs have done, and makes all that has come visible to them.
    fn settle(&mut self) {
        self.look(Occasion::Fence);
        // Busy streams never run out of events, so each link gets a limited number of turns.
        for _ in 0..ROUNDS + self.links.len() / EVENTS_AT_ONCE {
            if self.take_events(Occasion::Fence) == 0 {
                break;
            }
        }
    }

    fn answer_fences(&mut self) {
        let first_chore = self.context.chores.keys().next().copied().unwrap_or(u64::MAX);
        while let Some(&(id, _)) = self.fences.front().filter(|(_, last)| *last < first_chore) {
            self.fences.pop_front();
            self.context.send(agent::SETTLED, id, &[]);
        }
    }

    fn keep_time(&mut self, was_active: bool) {
        let now = Instant::now();
        let late = self.context.chores.values().filter(|chore| chore.0 <= now);
        let late: Vec<u32> = late.map(|chore| chore.1).collect();
        self.context.chores.retain(|_, chore| chore.0 > now);
        for link in late {
            self.links.cut(link, "a mapping of it could not be renewed", &mut self.context);
        }
        if self.next_look.take_if(|due| *due <= now).is_some() {
            self.look(Occasion::Event);
            self.links.files.iter_mut().for_each(|files| files.release_killed(&self.context));
            self.pause = LONGEST_PAUSE.min(self.pause * 4);
        }
        if was_active {
            self.pause = SHORTEST_PAUSE;
        }
        let is_needed = !self.context.watched.is_empty()
            || !self.context.stretched.is_empty()
            || !self.context.unsettled.is_empty()
            || self.links.files.as_ref().is_some_and(FileSystem::has_interrupted);
        let due = self.next_look.into_iter().chain([now + self.pause]).min();
        self.next_look = due.filter(|_| is_needed);
    }

    fn read(&mut self, input: &mut [u8], held: &mut usize) -> io::Result<()> {
        let end = match self.context.driver.read(&mut input[*held..]) {
            Ok(length) => *held + length,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        };
        let mut rest = &input[..end];
        while let Some((header, body)) = Header::split(&mut rest).or(Err(ErrorKind::InvalidData))? {
            self.on_message(&header, body);
        }
        *held = rest.len();
        input.copy_within(end - *held..end, 0);
        Ok(())
    }

    fn on_message(&mut self, header: &Header, body: &[u8]) {
        let (Self { links, sending, receiving, shared, context, is_linked, .. }, id) =
            (&mut *self, header.id);
        if let (window::FIRST_KIND.., Some(shared)) = (header.kind, &mut *shared) {
            match Region::read_from_bytes(body) {
                Ok(region) if header.kind == window::PLACE => {
                    shared.order(region, Order::Lend(id), sending.lent(id), context)
                }
                _ => shared.on_message(header.kind, id, body, context),
            }
            return self.take_outcomes();
        }
        *is_linked = header.kind != agent::UNLINKED || !links.is_empty();
        match header.kind {
            agent::TAKE => {
                sending.take(id, Take::read_from_bytes(body).unwrap_or_default(), links, context)
            }
            agent::OFFER => {
                let offered = Descriptor::decode_all(body).unwrap_or_default();
                for (index, &it) in offered.iter().enumerate().filter(|(_, it)| it.is_shared()) {
                    let Some(shared) = shared else { break };
                    shared.order(it.region, Order::Hold((id, index), it.into()), None, context);
                }
                receiving.offer(id, offered, links, context);
                self.take_outcomes();
            }
            agent::WITHDRAW => receiving.withdraw(id, context),
            agent::CLOSE => {
                links.close(id, !body.is_empty(), context);
                sending.close(id, context);
                receiving.close(id, context);
            }
            agent::MEMORY => receiving.on_memory(id, body, context),
            agent::FENCE => {
                self.settle();
                self.fences.push_back((id, self.context.last_chore));
            }
            _ => links.on_message(header, body, context),
        }
    }

    fn on_news(&mut self, news: News) {
        let Self { links, sending, receiving, context, .. } = self;
        match news {
            News::Classified(request, classified) => {
                self.is_linked = true;
                sending.describe(request, classified, links, context)
            }
            News::Operated(file, outcome) => links.originals.on_outcome(file, outcome, context),
            News::Opened(id, file) => {
                let Some(files) = &mut links.files else { return };
                receiving.on_opened(id, files.on_opened(id, file, context), context);
            }
            News::Fuse(request) => {
                links.files.iter_mut().for_each(|files| files.on_request(&request, context))
            }
            News::Upload => sending.upload(context),
            News::Moved(address, moved) => {
                self.shared.iter_mut().for_each(|it| it.on_moved(address, &moved, context));
                self.take_outcomes();
            }
            News::Cleared(window) => {
                self.shared.iter_mut().for_each(|it| it.on_cleared(window, context))
            }
            News::Done(chore) => {
                context.chores.remove(&chore);
                // It may have closed another link's stand-in.
                if !self.fences.is_empty() {
                    self.settle();
                }
            }
        }
    }

    /// The daemon has forgotten every link.
    fn start_anew(&mut self) -> io::Result<()> {
        self.links.close_all(&mut self.context);
        self.sending.reset();
        self.receiving.reset(&mut self.context);
        self.fences.clear();
        self.is_linked = false;
        self.context.outbox.flush();
        self.context.outbox.error = None;
        self.context.driver.attach(self.context.events.as_fd())?;
        self.shared.iter_mut().for_each(|shared| shared.announce(&mut self.context));
        Ok(())
    }
}
