// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask demo`: guests, and an account of what their programs saw.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use testbed::{Bed, Driver, Guest, GuestSpec, Job, KernelChoice, Machines, outer, programs};

const SHARE_CONFIG: &str = include_str!("../../../resources/share.toml");

#[derive(Clone, Copy, clap::ValueEnum)]
enum Story {
    /// The guests hub, service and client have one service manager
    Calls,
    /// The guests cluster and infotainment each have their own, and share one service
    Share,
}

#[derive(clap::Args)]
pub struct DemoArguments {
    /// What to show
    #[arg(default_value = "calls")]
    story: Story,
    #[command(flatten)]
    machines: Machines,
    #[command(flatten)]
    kernel: KernelChoice,
}

struct Narrator(Instant);

impl Narrator {
    fn say(&self, who: &str, what: &str) {
        println!("{:5.1} s  {who:<12} {what}", self.0.elapsed().as_secs_f32());
    }

    /// Each of these lines is printed by the program that saw the thing happen.
    fn quote(&self, guest: &Guest, program: &Job, text: &str) -> Result<()> {
        program.expect(text).map(|line| self.say(guest.name(), &line))
    }

    fn start_manager(&self, guest: &mut Guest) -> Result<()> {
        guest
            .spawn("RUST_LOG=info rsb_hub --insecure-allow-all")?
            .expect("serving on")
            .map(|_| self.say(guest.name(), "rsbinder's rsb_hub is the service manager"))
    }
}

pub fn run(DemoArguments { story, machines, kernel }: &DemoArguments) -> Result<ExitCode> {
    let (names, config): (&[&str], &str) = match story {
        Story::Calls => (&["hub", "service", "client"], ""),
        Story::Share => (&["cluster", "infotainment"], SHARE_CONFIG),
    };
    ensure!(
        machines.bridged.is_empty() || matches!(story, Story::Share),
        "a bridged guest has its own service manager; try `cargo xtask demo share --bridged cluster`"
    );
    let equip = |spec: GuestSpec| spec.with(programs::demo).with(programs::rsb_hub);
    let specs: Vec<GuestSpec> = machines.specs(names, kernel)?.into_iter().map(equip).collect();
    if let Some(status) = outer::rerun(&specs, kernel, std::env::args().skip(1))? {
        return Ok(status.into());
    }
    let bed = Bed::new(kernel, names, config)?;
    let mut guests = bed.boot_all(&specs)?;
    let narrator = Narrator(Instant::now());
    let describe = |spec: &GuestSpec| match spec.arch.filter(|arch| !arch.is_native()) {
        Some(arch) => format!("{} ({}, {arch})", spec.name, spec.vmm),
        None => format!("{} ({})", spec.name, spec.vmm),
    };
    let list: Vec<String> = specs.iter().map(describe).collect();
    narrator.say("host", &format!("booting {}, each with its own kernel", list.join(", ")));
    for spec in specs.iter().filter(|spec| spec.driver == Driver::Bridged) {
        narrator.say(&spec.name, "keeps Linux's own /dev/binder, and runs a bridge");
    }
    let result = match story {
        Story::Calls => calls(&narrator, guests.as_mut_slice().try_into()?),
        Story::Share => share(&narrator, &bed, guests.as_mut_slice().try_into()?),
    };
    result.map(|()| ExitCode::SUCCESS).inspect_err(|_| {
        guests.iter().for_each(|guest| eprintln!("{}", guest.report()));
        eprintln!("---- the daemon's log\n{}", bed.daemon.log().lines().join("\n"));
    })
}

fn calls(narrator: &Narrator, [hub, service, client]: &mut [Guest; 3]) -> Result<()> {
    narrator.start_manager(hub)?;
    let relay = hub.spawn("binder-demo serve relay")?;
    narrator.quote(hub, &relay, "registered")?;
    let greeter = service.spawn("binder-demo serve service relay")?;
    narrator.quote(service, &greeter, "registered")?;

    let caller = client.start("binder-demo client")?;
    let account = [
        (&*client, &caller, "looked up"),
        (service, &greeter, "greeting"),
        (client, &caller, "got the reply"),
        (client, &caller, "passed a pipe"),
        (client, &caller, "sends a callback"),
        (service, &greeter, "passes the callback"),
        (hub, &relay, "calls the callback"),
        (client, &caller, "the callback ran"),
        (client, &caller, "waiting"),
    ];
    account.into_iter().try_for_each(|(guest, job, text)| narrator.quote(guest, job, text))?;
    narrator.say("host", "killing the service's VM");
    service.kill();
    narrator.quote(client, &caller, "death notice")?;
    narrator.quote(client, &caller, "now fails")?;
    client.finish().map(drop)
}

fn share(narrator: &Narrator, bed: &Bed, [cluster, infotainment]: &mut [Guest; 2]) -> Result<()> {
    for (guest, services) in
        [(&mut *cluster, &["settings", "speed", "brakes"][..]), (infotainment, &["settings"])]
    {
        narrator.start_manager(guest)?;
        guest.run(&format!("hostname {}", guest.name()))?;
        for service in services {
            let server = guest.spawn(&format!("binder-demo serve {service}"))?;
            narrator.quote(guest, &server, &format!("registered demo.{service}"))?;
        }
    }
    let status = bed.daemon.ask_until(&["status"], ": live")?;
    let share = status.lines().find(|line| line.starts_with("share"));
    narrator.say("host", share.context("the status has no share")?);
    let visitor = infotainment.start("binder-demo visit speed settings brakes")?;
    [
        "demo.speed is in cluster",
        "the callback ran",
        "demo.settings is in infotainment",
        "demo.brakes is not to be found",
    ]
    .into_iter()
    .try_for_each(|text| narrator.quote(infotainment, &visitor, text))?;
    infotainment.finish().map(drop)
}
