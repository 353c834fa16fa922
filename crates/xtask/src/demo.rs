// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask demo`: three guests, and an account of what their programs saw.

use std::time::Instant;

use anyhow::Result;
use testbed::{Bed, Guest, GuestSpec, KernelChoice, programs};

pub fn run(kernel: &KernelChoice) -> Result<()> {
    let bed = Bed::new(kernel, &["hub", "service", "client"], &[])?;
    let (demo, hub) = (programs::program("binder-demo", "binder-demo")?, programs::rsb_hub()?);
    let boot = |name: &str| bed.boot(&GuestSpec::new(name).with_program(&demo).with_program(&hub));
    let mut guests = [boot("hub")?, boot("service")?, boot("client")?];
    play(&mut guests).inspect_err(|_| {
        guests.iter().for_each(|guest| eprintln!("{}", guest.report()));
        eprintln!("---- the daemon's log\n{}", bed.daemon.log().lines().join("\n"));
    })
}

fn play([hub, service, client]: &mut [Guest; 3]) -> Result<()> {
    let start = Instant::now();
    let say = |who: &str, what: &str| {
        println!("{:5.1} s  {who:<8} {what}", start.elapsed().as_secs_f32())
    };
    // Each of these lines is printed by the program that saw the thing happen.
    let quote =
        |who: &str, guest: &Guest, text: &str| guest.expect(text).map(|line| say(who, &line));

    say("host", "booting three VMs, each with its own kernel and /dev/binder");
    hub.start("RUST_LOG=info rsb_hub --insecure-allow-all &")?;
    hub.expect("serving on")?;
    say("hub", "rsbinder's rsb_hub is the service manager");
    hub.start("binder-demo relay &")?;
    quote("hub", hub, "registered")?;
    service.start("binder-demo service &")?;
    quote("service", service, "registered")?;

    client.start("binder-demo client")?;
    quote("client", client, "looked up")?;
    quote("service", service, "greeting")?;
    quote("client", client, "got the reply")?;
    quote("client", client, "sends a callback")?;
    quote("service", service, "passes the callback")?;
    quote("hub", hub, "calls the callback")?;
    quote("client", client, "the callback ran")?;
    quote("client", client, "waiting")?;
    say("host", "killing the service's VM");
    service.kill();
    quote("client", client, "death notice")?;
    quote("client", client, "now fails")?;
    client.finish().map(drop)
}
