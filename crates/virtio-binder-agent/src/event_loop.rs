// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The event loop, and where each event goes.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Instant;

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use virtio_binder_protocol::agent::{self, Header, MAX_BODY, Take};
use zerocopy::FromBytes;

use crate::Driver;
use crate::closes::Closes;
use crate::context::{Alarm, Context, News, Outbox, Services};
use crate::fuse::{FileSystem, Mount};
use crate::links::Links;
use crate::receiving::Receiving;
use crate::sending::Sending;
use crate::stream::Relay;
use crate::timer::Timer;
use crate::workers::{Mailbox, Workers};

/// The agent's own descriptors are watched under this number, which no link has.
const OWN: u32 = 0;

/// What the agent is doing for other VMs.
#[derive(Default)]
struct State {
    links: Links,
    sending: Sending,
    receiving: Receiving,
}

struct Subscriber {
    services: Services,
    state: State,
    news: Mailbox<News>,
    timer: Timer,
    /// Holds the start of a message, and then whatever the next read brings.
    input: Box<[u8]>,
    held: usize,
    mount: Option<Mount>,
    failure: Option<io::Error>,
}

pub fn run(driver: Arc<dyn Driver>, mount: Option<Mount>) -> io::Result<Infallible> {
    let (poster, news) = Mailbox::new()?;
    let services = Services {
        outbox: Outbox::new(Arc::clone(&driver)),
        driver,
        workers: Workers::default(),
        poster,
        closes: Closes::new()?,
        alarms: Default::default(),
    };
    let subscriber = Subscriber {
        services,
        state: State::default(),
        news,
        timer: Timer::new()?,
        input: vec![0; size_of::<Header>() + MAX_BODY as usize].into(),
        held: 0,
        mount,
        failure: None,
    };
    let mut manager = EventManager::new().map_err(io::Error::other)?;
    let id = manager.add_subscriber(subscriber);
    loop {
        let subscriber = manager.subscriber_mut(id).map_err(io::Error::other)?;
        if let Some(error) = subscriber.failure.take() {
            return Err(error);
        }
        manager.run().map_err(io::Error::other)?;
    }
}

impl MutEventSubscriber for Subscriber {
    fn init(&mut self, events: &mut EventOps<'_>) {
        let Services { driver, closes, .. } = &self.services;
        let mut watch = |fd: BorrowedFd<'_>| events.add(Events::with_data(&fd, OWN, EventSet::IN));
        let own =
            [driver.readiness(), closes.readiness(), self.news.bell(), self.timer.readiness()];
        self.failure = own.into_iter().try_for_each(&mut watch).map_err(io::Error::other).err();
        self.state.links.streams.make_spare();
        // If this fails, the first file that arrives has it tried again, and reports the error.
        let context = Context { services: &mut self.services, events };
        self.state.links.files =
            self.mount.take().and_then(|mount| FileSystem::new(mount, &context).ok());
    }

    fn process(&mut self, event: Events, events: &mut EventOps<'_>) {
        let is = |fd: BorrowedFd<'_>| fd.as_raw_fd() == event.fd();
        let (state, context) =
            (&mut self.state, &mut Context { services: &mut self.services, events });
        let mut result = Ok(());
        if event.data() != OWN {
            state.links.on_event(event.data(), event.event_set(), context);
        } else if is(self.news.bell()) {
            self.news.take_all().into_iter().for_each(|news| state.on_news(news, context));
        } else if is(self.timer.readiness()) {
            self.timer.acknowledge();
            state.on_alarms(context);
        } else if is(context.services.closes.readiness()) {
            context.services.closes.read_events();
        } else {
            result = state.read(&mut self.input, &mut self.held, context);
        }
        while let Some(link) = context.services.closes.next_closed() {
            state.links.streams.drive(link, context, Relay::on_close);
        }
        context.services.outbox.flush();
        state.links.streams.catch_up(context);
        context.services.outbox.flush();
        let result = match context.services.outbox.error.take().map_or(result, Err) {
            // A batch of messages that was lost would leave the links in an unknown state.
            Err(error)
                if matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::OutOfMemory) =>
            {
                self.held = 0;
                state.reset(context);
                context.services.driver.attach()
            }
            other => other,
        };
        let timed = self.timer.set(context.services.alarms.first().map(|(deadline, _)| *deadline));
        self.failure = self.failure.take().or(result.and(timed).err());
    }
}

impl State {
    fn read(
        &mut self,
        input: &mut [u8],
        held: &mut usize,
        context: &mut Context<'_, '_>,
    ) -> io::Result<()> {
        let end = match context.services.driver.read(&mut input[*held..]) {
            Ok(length) => *held + length,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        };
        let mut rest = &input[..end];
        while let Some((header, body)) = Header::split(&mut rest).or(Err(ErrorKind::InvalidData))? {
            self.on_message(&header, body, context);
        }
        *held = rest.len();
        input.copy_within(end - *held..end, 0);
        Ok(())
    }

    fn on_message(&mut self, header: &Header, body: &[u8], context: &mut Context<'_, '_>) {
        let (Self { links, sending, receiving }, id) = (self, header.id);
        let take = || Take::read_from_prefix(body).map(|(take, _)| take).unwrap_or_default();
        match header.kind {
            agent::TAKE => sending.take(id, take(), links, context),
            agent::CLAIM => links.streams.claim(id, take(), context),
            agent::OFFER => receiving.offer(id, body, links, context),
            agent::WITHDRAW => receiving.withdraw(id, context),
            agent::CLOSE => {
                links.close(id, context);
                sending.close(id, context);
                receiving.close(id, context);
            }
            agent::DATA if receiving.on_data(id, body, context) => {}
            _ => links.on_message(header, body, context),
        }
    }

    fn on_news(&mut self, news: News, context: &mut Context<'_, '_>) {
        let Self { links, sending, receiving } = self;
        match news {
            News::Classified(request, classified) => {
                sending.describe(request, classified, links, context)
            }
            News::Operated { file, link, reply } => {
                links.originals.on_reply(file, link, &reply, context)
            }
            News::Opened(id, file) => {
                receiving.on_opened(id, file, context);
                links.files.iter_mut().for_each(|files| files.release_if_unused(id, context));
            }
            News::Fuse(request) => {
                links.files.iter_mut().for_each(|files| files.on_request(&request, context))
            }
            News::Upload => sending.upload(context),
        }
    }

    fn on_alarms(&mut self, context: &mut Context<'_, '_>) {
        while let Some(&(deadline, alarm)) = context.services.alarms.first()
            && deadline <= Instant::now()
        {
            context.services.alarms.pop_first();
            match alarm {
                Alarm::Stream(link) => self.links.streams.drive(link, context, Relay::advance),
                Alarm::Interrupt(node, unique) => {
                    self.links.files.iter_mut().for_each(|files| files.abandon(node, unique));
                }
            }
        }
    }

    /// The daemon has forgotten every link.
    fn reset(&mut self, context: &mut Context<'_, '_>) {
        self.links.close_all(context);
        self.sending.reset();
        self.receiving.reset();
        self.links.streams.catch_up(context);
    }
}
