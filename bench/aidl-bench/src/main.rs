// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Times one AIDL interface over `/dev/binder` and over RPC binder on vsock, and raw vsock too.

use std::io::{Read, Write};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use binder_demo::demo::ISink::{BnSink, ISink};
use rsbinder::entry::KernelEndpoint;
use rsbinder::{BinderResult, Endpoint, Interface, Strong, Uri};
use vsock::{VMADDR_CID_ANY, VsockListener, VsockStream};

const RPC_PORT: u32 = 5000;
const RAW_PORT: u32 = 5001;

struct Sink;

impl Interface for Sink {}

impl ISink for Sink {
    fn put(&self, data: &[u8]) -> BinderResult<i32> {
        Ok(data.len().try_into().unwrap_or(-1))
    }
}

/// Each connection announces a size, and then gets a word back for each message of that size.
fn serve_raw() -> Result<()> {
    for stream in VsockListener::bind_with_cid_port(VMADDR_CID_ANY, RAW_PORT)?.incoming() {
        let mut stream = stream?;
        std::thread::spawn(move || -> std::io::Result<()> {
            let mut size = [0; 4];
            stream.read_exact(&mut size)?;
            let mut message = vec![0; u32::from_le_bytes(size) as usize];
            loop {
                stream.read_exact(&mut message)?;
                stream.write_all(&size)?;
            }
        });
    }
    Ok(())
}

fn time_raw(cid: u32, data: &[u8], [duration, pause]: [Duration; 2]) -> Result<()> {
    let mut stream = VsockStream::connect_with_cid_port(cid, RAW_PORT)?;
    stream.write_all(&u32::try_from(data.len())?.to_le_bytes())?;
    let call = move || {
        // Between two guests, vhost-device-vsock 0.3 stalls on writes of 4 KiB.
        data.chunks(2048).try_for_each(|chunk| stream.write_all(chunk))?;
        stream.read_exact(&mut [0; 4])
    };
    Ok(stopwatch::measure_paced(duration, pause, vec![call], |_| Ok(()))?)
}

fn time_aidl(sink: Strong<dyn ISink>, data: &[u8], [duration, pause]: [Duration; 2]) -> Result<()> {
    let call = move || {
        ensure!(usize::try_from(sink.put(data)?) == Ok(data.len()), "the data arrived cut");
        Ok(())
    };
    stopwatch::measure_paced(duration, pause, vec![call], |_| Ok(()))
}

fn kernel(device: &str) -> Uri {
    Uri::new(Endpoint::Kernel(KernelEndpoint::default().with_driver(format!("/dev/{device}"))))
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let serve =
        |uri: Uri| Ok(rsbinder::serve(uri)?.add("sink", BnSink::new_binder(Sink))?.run()?);
    match arguments[..] {
        ["serve", "rpc"] => serve(Uri::new(Endpoint::vsock(VMADDR_CID_ANY, RPC_PORT))),
        ["serve", "raw"] => serve_raw(),
        ["serve", device] => serve(kernel(device)),
        [transport, cid, size, duration, pause] => {
            let data = vec![1; size.parse()?];
            let times = [duration.parse()?, pause.parse()?].map(Duration::from_millis);
            let connect = |uri: Uri| rsbinder::connect(uri.with_service("sink"));
            let sink = match transport {
                "raw" => return time_raw(cid.parse()?, &data, times),
                "rpc" => connect(Uri::new(Endpoint::vsock(cid.parse()?, RPC_PORT)))?,
                device => connect(kernel(device))?,
            };
            time_aidl(sink, &data, times)
        }
        _ => bail!(
            "usage: aidl-bench serve DEVICE|rpc|raw, or aidl-bench DEVICE|rpc|raw CID BYTES TIME_MS PAUSE_MS"
        ),
    }
}
