// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! How windows are configured, made and handed to the VMMs.

use std::fs::{self, File, Permissions};
use std::io::{IoSliceMut, Read, Seek, SeekFrom};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{SealFlags, fcntl_add_seals};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use testbed::host::command;
use testbed::{Child, Daemon};
use virtio_binder_protocol::window::{Key, MAGIC, SMALLEST};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;
use zerocopy::IntoBytes;

use crate::fixture::*;

const VMS: &str = "vm = [{ name = 'a' }, { name = 'b' }, { name = 'c' }, { name = 'd' }]\n";
const TWO: &str = "{ vms = ['c', 'a'], size = '256 MiB' }, { vms = ['a', 'b'] }";

fn config(windows: &str) -> String {
    format!("{VMS}window = [{windows}]")
}

fn connect(daemon: &Daemon, vm: &str, peer: &str) -> UnixStream {
    let stream = UnixStream::connect(daemon.file(&format!("{vm}.sock.{peer}.window"))).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

fn message(stream: &UnixStream) -> (i64, Option<File>) {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let (mut number, mut control) = ([0; 8], RecvAncillaryBuffer::new(&mut space));
    let parts = &mut [IoSliceMut::new(&mut number)];
    assert_eq!(recvmsg(stream, parts, &mut control, RecvFlags::CMSG_CLOEXEC).unwrap().bytes, 8);
    let file = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next().map(File::from),
        _ => None,
    });
    (i64::from_le_bytes(number), file)
}

/// Does what QEMU does.
fn fetch(daemon: &Daemon, vm: &str, peer: &str) -> File {
    let stream = connect(daemon, vm, peer);
    let messages = [(); 3].map(|()| message(&stream));
    let [(0, None), (1, None), (-1, Some(file))] = messages else { panic!("{messages:?}") };
    file
}

fn bytes_at<const LENGTH: usize>(window: &File, offset: u64) -> [u8; LENGTH] {
    let mut bytes = [0; LENGTH];
    window.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

fn key(window: &File) -> Key {
    assert_eq!(bytes_at(window, 0), MAGIC);
    bytes_at(window, 16)
}

fn window_sockets(daemon: &Daemon) -> Vec<String> {
    let entries = fs::read_dir(daemon.file("")).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<String> =
        names.filter_map(|name| Some(name.strip_suffix(".window")?.into())).collect();
    names.sort();
    names
}

fn access(path: &Path) -> (u32, u32, u32) {
    let metadata = path.metadata().unwrap();
    (metadata.uid(), metadata.gid(), metadata.mode() & 0o777)
}

#[test]
fn a_mistake_in_a_window_names_its_line() {
    let long = "x".repeat(100);
    let start = format!(
        "vm = [{{ name = 'a' }}, {{ name = 'b' }}, {{ name = 'mute', pass_descriptors = false }},\n\
         {{ name = 'long', socket = '{long}' }}, {{ name = 's', socket = 's' }}, {{ name = 't', socket = 's.a.window' }}]\n\
         [[window]]\n"
    );
    let size = "5: size: it must be a power of two from \"128 MiB\" to \"2 GiB\"";
    for (text, expected) in [
        ("", "3: [[window]]: the key vms is missing"),
        ("vms = ['a']", "4: vms: it must name exactly two VMs"),
        ("vms = ['a', 'b', 's']", "4: vms: it must name exactly two VMs"),
        ("vms = ['a', 'a']", "4: vms: a window is between two different VMs"),
        ("vms = ['a', 'B']", "4: vms: no [[vm]] is named \"B\" (the nearest is \"b\")"),
        ("vms = ['a', 'mute']", "4: vms: mute has pass_descriptors = false"),
        ("vms = ['a', 'b']\n[[window]]\nvms = ['b', 'a']", "6: vms: b and a already have a window"),
        ("vms = ['a', 'b']\ntrusted = ['s']", "5: trusted: that VM is not in this window"),
        (
            "vms = ['a', 'b']\ntrust = []",
            "5: trust: there is no such key here (did you mean trusted?)",
        ),
        ("vms = ['a', 'b']\nsize = '64 MiB'", size),
        ("vms = ['a', 'b']\nsize = '192 MiB'", size),
        ("vms = ['a', 'b']\nsize = '4 GiB'", size),
        ("vms = ['a', 'b']\nsize = '256\u{a0}MiB'", "5: size: \"256\\u{a0}MiB\" is no size"),
        ("vms = ['a', 'b']\nsize = -1", size),
        (
            "vms = ['a', 'long']",
            &format!("4: vms: {long}.a.window, the socket for a window of VM long, is longer"),
        ),
        (
            "vms = ['a', 's']",
            "4: vms: s.a.window, the socket for a window of VM s, is also the socket of VM t",
        ),
        ("vms = ['a', 'b']\n[window]", "5: [window]: write [[window]], with two pairs of brackets"),
    ] {
        let (status, _, err) = checked(format!("{start}{text}\n"), &[]);
        assert!(status == 2 && err.contains(&format!("x.toml:{expected}")), "{text}: {err}");
    }
    let (status, _, err) = checked(config(TWO), &[&format!("--vm=name=b,socket={long}")]);
    assert!(status == 2 && err.contains("move that VM's socket to a shorter path"), "{err}");
}

#[test]
fn a_vm_can_have_thirty_two_windows_and_no_more() {
    let peer = |nth| format!("[[vm]]\nname = 'v{nth}'\n[[window]]\nvms = ['v{nth}', 'a']\n");
    let file = |count| format!("[[vm]]\nname = 'a'\n{}", (0..count).map(peer).collect::<String>());
    assert_eq!(checked(file(32), &[]).1.matches("\nwindow of ").count(), 32);
    let (_, _, err) = checked(file(33), &[]);
    assert!(err.contains("x.toml:134: vms: a can have at most 32 windows"), "{err}");
}

#[test]
fn a_check_shows_each_window_whatever_the_order_of_its_vms() {
    let windows = "{ vms = ['b', 'a'], trusted = ['b'], size = 2147483648 }, { vms = ['a', 'c'] }";
    let (_, meaning, _) = checked(config(windows), &[]);
    for expected in [
        "\nwindow of 2 GiB between a and b, which trusts [b] ",
        "\nwindow of 128 MiB between a and c, which trusts [] ",
    ] {
        assert!(meaning.contains(expected), "{meaning}");
    }
}

#[test]
fn two_vms_get_the_same_memory_and_a_third_gets_other_memory_with_another_key() {
    let daemon = daemon_with(&config(TWO));
    assert_eq!(window_sockets(&daemon), ["a.sock.b", "a.sock.c", "b.sock.a", "c.sock.a"]);
    let [ab, ba, ca] =
        [("a", "b"), ("b", "a"), ("c", "a")].map(|(vm, peer)| fetch(&daemon, vm, peer));
    assert_eq!([&ab, &ca].map(|it| it.metadata().unwrap().len()), [SMALLEST, 256 << 20]);
    ab.write_all_at(b"hello", SMALLEST - 5).unwrap();
    assert_eq!([&ba, &ca].map(|it| bytes_at(it, SMALLEST - 5)), [*b"hello", [0; 5]]);
    assert!(key(&ab) == key(&ba) && key(&ab) != key(&ca));
    (&ab).seek(SeekFrom::Start(7)).unwrap();
    assert_eq!((&ba).stream_position().unwrap(), 0);
}

#[test]
fn a_vmm_cannot_resize_or_seal_a_window_and_the_label_that_it_spoils_is_restored() {
    let daemon = daemon_with(&config(TWO));
    let window = fetch(&daemon, "a", "b");
    for size in [0, 2 * SMALLEST] {
        assert_eq!(window.set_len(size).unwrap_err().raw_os_error(), Some(libc::EPERM));
    }
    assert_eq!(fcntl_add_seals(&window, SealFlags::FUTURE_WRITE), Err(rustix::io::Errno::PERM));
    let before = key(&window);
    window.write_all_at(&[7; 33], 0).unwrap();
    assert_eq!((key(&fetch(&daemon, "b", "a")), bytes_at(&window, 32)), (before, [7]));
    let hole = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(&window, hole, 0, SMALLEST).unwrap();
    assert_eq!(key(&fetch(&daemon, "b", "a")), before);
}

#[test]
fn a_client_that_never_reads_holds_few_descriptors_and_harms_only_its_own_socket() {
    let daemon = daemon_with(&config(TWO));
    let clients: Vec<UnixStream> = (0..10).map(|_| connect(&daemon, "a", "b")).collect();
    let is_served = |client: &UnixStream| message(client).0 == 0;
    assert_eq!(clients.iter().filter(|client| is_served(client)).count(), 4);
    daemon.wait_for("VM a: cannot hand out its window to b: 4 earlier clients").unwrap();
    // Whatever is queued for it stays there.
    clients.iter().for_each(|client| client.shutdown(Shutdown::Both).unwrap());
    let (status, _, err) = outcome(daemon.command().args(["with-windows", "a", "--", "true"]));
    assert!(status == 1 && err.contains("the daemon has not handed it out"), "{err}");
    let other = fetch(&daemon, "b", "a");
    drop(clients);

    let open = || fs::read_dir(format!("/proc/{}/fd", daemon.supervisor_pid())).unwrap().count();
    // Another test's child may hold the clients for a moment.
    let patience = Instant::now() + Duration::from_secs(60);
    while !is_served(&connect(&daemon, "a", "b")) {
        assert!(Instant::now() < patience);
    }
    let before = open();
    (0..20).for_each(|_| assert_eq!(key(&fetch(&daemon, "a", "b")), key(&other)));
    assert!(open() <= before + 4);
}

#[test]
fn a_window_its_key_and_its_bytes_survive_a_reload_and_a_crash() {
    let daemon = daemon_with(&config(TWO));
    let (_running, window) = (attach(&daemon, "a"), fetch(&daemon, "a", "b"));
    let before = key(&window);
    window.write_all_at(b"kept", 1 << 20).unwrap();
    let is_kept = || {
        let again = fetch(&daemon, "b", "a");
        key(&again) == before && bytes_at(&again, 1 << 20) == *b"kept"
    };
    let reordered = "{ vms = ['b', 'a'], trusted = ['a'] }, { vms = ['a', 'c'], size = '256M' }";
    daemon.reload_with(&config(reordered)).unwrap();
    assert!(is_kept());
    daemon.crash().unwrap();
    assert!(is_kept());
}

#[test]
fn a_reload_adds_a_window_at_any_time_and_removes_or_resizes_one_only_between_stopped_vms() {
    let daemon = daemon_with(&config(""));
    let b = attach(&daemon, "b");
    daemon.reload_with(&config("{ vms = ['a', 'b'] }")).unwrap();
    let (before, larger) = (key(&fetch(&daemon, "b", "a")), "{ vms = ['a', 'b'], size = '1 GiB' }");
    assert_refused(&daemon, &config(""), "VM b is running, so its window to a cannot be removed");
    assert_refused(&daemon, &config(larger), "its window to a cannot change its size; stop both");
    fs::write(daemon.file("c.sock.a.window"), "").unwrap();
    assert_refused(&daemon, &config(TWO), "VM c: cannot listen on c.sock.a.window for its window");
    fs::remove_file(daemon.file("c.sock.a.window")).unwrap();
    assert_eq!(window_sockets(&daemon), ["a.sock.b", "b.sock.a"]);
    assert_eq!(key(&fetch(&daemon, "a", "b")), before);

    b.transport().disconnect();
    daemon.ask_until(&["status"], "VM b: listening").unwrap();
    daemon.reload_with(&config(larger)).unwrap();
    let window = fetch(&daemon, "a", "b");
    assert!(window.metadata().unwrap().len() == 1 << 30 && key(&window) != before);
    daemon.reload_with(&config("{ vms = ['b', 'c'] }")).unwrap();
    assert_eq!(window_sockets(&daemon), ["b.sock.c", "c.sock.b"]);
}

#[test]
fn a_windows_socket_comes_and_goes_with_that_of_its_vm() {
    let daemon = daemon_with(&config("{ vms = ['a', 'd'] }"));
    assert_eq!(window_sockets(&daemon), ["a.sock.d"]);
    let long = "x".repeat(100 - daemon.file("").as_os_str().len());
    let refusal = daemon.ask(&["vm", "add", "d", "--socket", &long]).unwrap_err().to_string();
    assert!(refusal.contains("for its window to a: a socket's path can have 107"), "{refusal}");
    assert!(!daemon.file(&long).exists());
    daemon.ask(&["vm", "add", "d", "--socket=d.sock"]).unwrap();
    assert_eq!(key(&fetch(&daemon, "d", "a")), key(&fetch(&daemon, "a", "d")));
    daemon.ask(&["vm", "remove", "d"]).unwrap();
    assert_eq!(window_sockets(&daemon), ["a.sock.d"]);
}

#[test]
fn an_inherited_socket_gets_windows_beside_it_unless_it_has_no_path() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    fs::write(path("x.toml"), config("{ vms = ['a', 'b'] }")).unwrap();
    let start = |listener: UnixListener| {
        let line = "exec timeout 100 \"$0\" --config=x.toml --control=control --vm=name=a,fd=3 3<&0 </dev/null";
        let mut shell = command("sh");
        shell.args(["-c", line, PROGRAM]).current_dir(&directory).env("RUST_LOG", "info");
        shell.stdin(OwnedFd::from(listener));
        shell
    };
    let name = SocketAddr::from_abstract_name(path("a").to_str().unwrap()).unwrap();
    let (status, _, err) = outcome(&mut start(UnixListener::bind_addr(&name).unwrap()));
    assert!(status == 1 && err.contains("beside the VM's, which has no path"), "{err}");

    let listener = UnixListener::bind(path("a")).unwrap();
    fs::set_permissions(path("a"), Permissions::from_mode(0o620)).unwrap();
    let mut daemon = start(listener).stderr(File::create(path("log")).unwrap()).spawn().unwrap();
    let is_ready = || fs::read_to_string(path("log")).unwrap().contains("] ready");
    while !is_ready() && daemon.try_wait().unwrap().is_none() {
        std::thread::sleep(Duration::from_millis(20));
    }
    assert_eq!(access(&path("a.b.window")), access(&path("a")));
    signal(daemon.id(), rustix::process::Signal::TERM);
    assert!(daemon.wait().unwrap().success() && !path("a.b.window").exists());
}

#[test]
fn only_those_who_may_open_a_vms_socket_get_its_windows() {
    if testbed::outer::has_passed_as_root().unwrap() {
        return;
    }
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
    chown(&directory, Some(4321), Some(4321)).unwrap();
    // A copy made here would be open for writing in other tests' children, and so fail to run.
    assert_eq!(outcome(command("cp").arg(PROGRAM).arg(path("daemon"))).0, 0);
    let vms = "{ name = 'a', socket = 'a', socket_group = 77 }, { name = 'b', socket = 'b' }, { name = 'c' }";
    fs::write(path("x.toml"), format!("vm = [{vms}]\nwindow = [{TWO}]")).unwrap();
    let program = |uid: u32, gid: u32| {
        let mut program = command(path("daemon"));
        program.current_dir(&directory).env("VHOST_BINDER_CONTROL", "control");
        program.env("RUST_LOG", "info").uid(uid).gid(gid);
        program
    };
    // A daemon of root's changes a socket's group, and another user's gives it an ACL.
    for user in [4321, 0] {
        let mut daemon = Child::spawn(program(user, user).arg("--config=x.toml"), Some).unwrap();
        daemon.stderr.wait_for("] ready", 0, Instant::now() + Duration::from_secs(60)).unwrap();
        let add = ["vm", "add", "c", "--socket=c", "--socket-group=78"];
        assert_eq!(outcome(program(0, 0).args(add)).0, 0);
        let gets_windows = |socket: &str, gid: u32| {
            let mut vmm = program(5000, gid);
            vmm.args([
                "with-windows",
                "--socket",
                socket,
                "--",
                "head",
                "-c16",
                "/proc/self/fd/200",
            ]);
            let (_, out, err) = outcome(&mut vmm);
            assert!(
                out.as_bytes() == MAGIC || err.contains("run this as a user that may"),
                "{err}"
            );
            err.is_empty()
        };
        let groups = |socket| [77, 78, user].map(|gid| gets_windows(socket, gid));
        assert_eq!(
            ["a", "b", "c"].map(groups),
            [[true, false, false], [false; 3], [false, true, false]]
        );
        assert_eq!(access(&path("b.a.window")), (user, user, 0o600));
        assert_eq!(access(&path("a.c.window")), access(&path("a")));
        daemon.kill();
    }
}

#[test]
fn attach_args_gives_each_vmm_the_windows_in_the_order_of_their_peers() {
    let daemon = daemon_with(&config(TWO));
    let socket = daemon.socket("a").canonicalize().unwrap();
    let printed = |vmm| {
        let (_, out, err) = outcome(daemon.command().args(["attach-args", "--vmm", vmm, "a"]));
        [out, err].map(|text| text.replace(socket.to_str().unwrap(), "S"))
    };
    let through = "vhost-binder with-windows --socket S -- ";
    for (vmm, end, note) in [
        (
            "qemu",
            " -chardev socket,id=window0,path=S.b.window -device ivshmem-doorbell,chardev=window0 \
             -chardev socket,id=window1,path=S.c.window -device ivshmem-doorbell,chardev=window1\n",
            "QEMU refuses to save or migrate",
        ),
        (
            "libvirt",
            "<server path='S.b.window'/>\n</shmem>\n<shmem name='window1' role='peer'>\n  \
             <model type='ivshmem-doorbell'/>\n  <server path='S.c.window'/>\n</shmem>\n",
            "QEMU refuses to save or migrate",
        ),
        (
            "cloud-hypervisor",
            " --platform num_pci_segments=2 --pci-segment pci_segment=1,mmio64_aperture_weight=7 \
             --pmem file=/proc/self/fd/200 --pmem file=/proc/self/fd/201\n",
            through,
        ),
        ("crosvm", " --pmem path=/proc/self/fd/200 --pmem path=/proc/self/fd/201\n", through),
    ] {
        let [out, err] = printed(vmm);
        assert!(out.ends_with(end) && err.contains(note), "{out}{err}");
    }
    assert!(printed("cloud-hypervisor")[0].contains("shared=on,hotplug_size=128M "));

    // The file is enough, with no daemon.
    let text =
        "vm = [{ name = 'a', socket = '/s' }, { name = 'b' }]\nwindow = [{ vms = ['a', 'b'] }]";
    fs::write(daemon.file("other.toml"), text).unwrap();
    let line = daemon.ask(&["attach-args", "--config=other.toml", "--vmm=qemu", "a"]).unwrap();
    assert!(
        line.ends_with("path=/s.b.window -device ivshmem-doorbell,chardev=window0\n"),
        "{line}"
    );
}

#[test]
fn qemu_takes_the_options_and_shows_each_window_with_its_size() {
    testbed::install(&[("qemu-system-x86", Some("qemu-system-x86_64"))]).unwrap();
    let daemon = daemon_with(&config(TWO));
    let options = daemon.ask(&["attach-args", "--vmm=qemu", "a"]).unwrap();
    let line = "printf 'info ramblock\\nquit\\n' | timeout 60 qemu-system-x86_64 -S -nodefaults -display none -monitor stdio $0";
    let (status, out, err) = outcome(command("sh").args(["-c", line, &options]));
    let sizes = out.lines().filter(|line| line.contains("ivshmem.bar2"));
    let mut sizes: Vec<&str> = sizes.filter_map(|line| line.split_whitespace().nth(4)).collect();
    sizes.sort_unstable();
    assert_eq!(
        (status, sizes),
        (0, vec!["0x0000000008000000", "0x0000000010000000"]),
        "{out}{err}"
    );
}

#[test]
fn with_windows_runs_a_program_with_its_vms_windows_and_no_others() {
    let daemon = daemon_with(&config(TWO));
    // A killed daemon has left one, and the other is of a VM whose socket is a.sock.x.
    drop(UnixListener::bind(daemon.file("a.sock.Old.window")).unwrap());
    let _other = UnixListener::bind(daemon.file("a.sock.x.b.window")).unwrap();
    let script = "ls -l /proc/$$/fd/ | grep -o '[0-9]* -> /memfd:window . .'; printf $0 1<>/proc/self/fd/201; exit 7";
    for which in ["a", "--socket=a.sock"] {
        let arguments = ["with-windows", which, "--", "sh", "-c", script, "written"];
        let expected = "200 -> /memfd:window a b\n201 -> /memfd:window a c\n";
        let window = fetch(&daemon, "c", "a");
        assert_eq!(outcome(daemon.command().args(arguments)), (7, expected.into(), String::new()));
        assert_eq!(bytes_at(&window, 0), *b"written");
    }
    for (line, complaint) in [
        ("z -- true", "no VM named z"),
        ("--socket=z.sock -- true", "cannot find z.sock"),
        ("a -- ./nothing", "cannot run ./nothing"),
        ("a -- true 201</dev/null", "descriptor 201: that is open already"),
        ("a", "required arguments"),
    ] {
        let mut shell = command("bash");
        shell.args(["-c", &format!("\"$0\" --control=control with-windows {line}"), PROGRAM]);
        let (status, _, err) = outcome(shell.current_dir(daemon.file("")));
        assert!(status > 0 && err.contains(complaint), "{line}: {err}");
    }
}

#[test]
fn a_supervisor_of_the_first_version_is_served_unless_the_file_has_a_window() {
    let last_report = |config: String| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, config).unwrap();
        let (mut channel, theirs) = UnixStream::pair().unwrap();
        let mut server = command(PROGRAM);
        server.args(["--supervised", "--config=x.toml"]).stdin(OwnedFd::from(theirs));
        let mut server = server.spawn().unwrap();
        let mut ask = |order: &str| {
            let mut header = [0, 0, u32::try_from(order.len()).unwrap()];
            let files = order.contains("start").then_some(file.as_raw_fd());
            channel
                .send_with_fds(&[header.as_bytes(), order.as_bytes()], files.as_slice())
                .unwrap();
            channel.read_exact(header.as_mut_bytes()).unwrap();
            std::io::read_to_string((&channel).take(header[2].into())).unwrap()
        };
        let mut report = ask(r#"{"start":{"version":1,"memory":0}}"#);
        if report.starts_with(r#"{"plan""#) {
            report = ask(r#"{"load":{"vms":[],"counts":{"reloads":1,"crashes":0}}}"#);
        }
        drop(channel);
        server.wait().unwrap();
        report
    };
    assert_eq!(last_report(config("")), r#""loaded""#);
    let refusal = last_report(config(TWO));
    assert!(refusal.contains("has no [[window]]; restart it"), "{refusal}");
}
