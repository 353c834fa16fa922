// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! An ordinary rsbinder service and client. Nothing here knows of VMs.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use anyhow::{Result, bail, ensure};
use rsbinder::{
    BinderResult, DeathRecipient, Interface, ParcelFileDescriptor, ProcessState, Strong, WIBinder,
    hub,
};

use binder_demo::demo::ICallback::{BnCallback, ICallback};
use binder_demo::demo::IGreeter::{BnGreeter, IGreeter};

fn tid() -> i32 {
    rustix::thread::gettid().as_raw_nonzero().get()
}

/// The read end of a pipe that holds a short text.
fn pipe_with(text: &str) -> io::Result<ParcelFileDescriptor> {
    let (reader, mut writer) = io::pipe()?;
    writer.write_all(text.as_bytes())?;
    Ok(ParcelFileDescriptor::new(OwnedFd::from(reader)))
}

fn read_all(file: &ParcelFileDescriptor) -> io::Result<String> {
    let file: &OwnedFd = file.as_ref();
    io::read_to_string(File::from(file.try_clone()?))
}

struct Greeter {
    name: String,
    /// Where to pass a callback on to, in place of calling it.
    next: Option<Strong<dyn IGreeter>>,
}

impl Interface for Greeter {}

impl IGreeter for Greeter {
    fn greet(&self, name: &str) -> BinderResult<String> {
        println!(
            "is greeting {name:?}, who shows as uid {}, pid {}",
            rsbinder::get_calling_uid(),
            rsbinder::get_calling_pid()
        );
        Ok(format!("Hello, {name}!"))
    }

    fn shout(&self, input: &ParcelFileDescriptor) -> BinderResult<ParcelFileDescriptor> {
        let output = read_all(input).and_then(|text| pipe_with(&text.to_uppercase()));
        output.or(Err(rsbinder::StatusCode::BadValue.into()))
    }

    fn hostName(&self) -> BinderResult<String> {
        Ok(rustix::system::uname().nodename().to_string_lossy().into())
    }

    fn callBack(&self, callback: &Strong<dyn ICallback>, route: &str) -> BinderResult<()> {
        let route = format!("{route} -> {}", self.name);
        if let Some(next) = &self.next {
            println!("passes the callback on");
            return next.callBack(callback, &route);
        }
        println!("calls the callback");
        callback.arrive(&route)
    }
}

/// Reports the thread that it runs on.
struct Callback(Sender<(i32, String)>);

impl Interface for Callback {}

impl ICallback for Callback {
    fn arrive(&self, route: &str) -> BinderResult<()> {
        self.0.send((tid(), route.into())).or(Err(rsbinder::StatusCode::DeadObject.into()))
    }
}

struct Mourner(Sender<()>);

impl DeathRecipient for Mourner {
    fn binder_died(&self, _who: &WIBinder) {
        let _ = self.0.send(());
    }
}

fn serve(name: &str, next: Option<Strong<dyn IGreeter>>) -> Result<()> {
    hub::add_service(
        &format!("demo.{name}"),
        BnGreeter::new_binder(Greeter { name: name.into(), next }).as_binder(),
    )?;
    println!("registered demo.{name}");
    Ok(ProcessState::join_thread_pool()?)
}

fn call_back(greeter: &Strong<dyn IGreeter>) -> Result<()> {
    let (arrivals, arrived) = channel();
    println!("sends a callback from thread {}, while its pool's threads sit idle", tid());
    greeter.callBack(&BnCallback::new_binder(Callback(arrivals)), "client")?;
    let (thread, route) = arrived.try_recv()?;
    ensure!(thread == tid(), "the callback came to thread {thread}");
    println!("the callback ran on the same thread, {thread}: {route} -> client");
    Ok(())
}

fn shout(greeter: &Strong<dyn IGreeter>) -> Result<()> {
    let text = read_all(&greeter.shout(&pipe_with("through a pipe")?)?)?;
    println!("passed a pipe, got another one back, and read {text:?} from it");
    Ok(())
}

/// Says where each service is, and has it call back.
fn visit(names: &[&str]) -> Result<()> {
    for name in names.iter().map(|name| format!("demo.{name}")) {
        match hub::check_service(&name) {
            Some(service) => {
                let greeter: Strong<dyn IGreeter> = service.into_interface()?;
                println!("{name} is in {}", greeter.hostName()?);
                call_back(&greeter)?;
            }
            None => println!("{name} is not to be found"),
        }
    }
    Ok(())
}

fn client() -> Result<()> {
    let greeter: Strong<dyn IGreeter> = hub::wait_for_interface("demo.service")?;
    println!("looked up demo.service");
    println!("got the reply {:?}", greeter.greet("client")?);

    shout(&greeter)?;
    call_back(&greeter)?;

    let (deaths, died) = channel();
    let mourner = Arc::new(Mourner(deaths));
    greeter.link_to_death_arc(&mourner)?;
    println!("is waiting for the service to die");
    died.recv()?;
    println!("got the death notice");
    match greeter.greet("client") {
        Ok(reply) => bail!("a dead service replied {reply:?}"),
        Err(status) => println!("a call now fails with {:?}", status.transaction_error()),
    }
    Ok(())
}

fn main() -> Result<()> {
    if let Err(error) = ProcessState::init_default() {
        bail!("cannot open binder: {error}");
    }
    ProcessState::start_thread_pool();
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let find = |name: &str| hub::wait_for_interface::<dyn IGreeter>(&format!("demo.{name}"));
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", name] => serve(name, None),
        ["serve", name, next] => serve(name, Some(find(next)?)),
        ["client"] => client(),
        ["greet", name] => {
            println!("{}", find(name)?.greet("guest")?);
            Ok(())
        }
        ["stability", name] => {
            println!("{:?}", find(name)?.as_binder().stability());
            Ok(())
        }
        ["shout", name] => shout(&find(name)?),
        ["visit", ref names @ ..] => visit(names),
        _ => bail!(
            "usage: binder-demo serve NAME [NEXT] | client | greet NAME | shout NAME | stability NAME | visit NAME..."
        ),
    }
}
