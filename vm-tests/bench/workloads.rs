//! What is timed, from inside whatever confines it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, thread};

/// On tmpfs. A file's path has 44 bytes and 8 components.
pub const DIR: &str = "/run/bench/a/project/of/some/depth";
pub const SERVER: &str = "127.0.0.1:7000";
const CHUNK: usize = 128 << 10;

pub const COMMANDS: [(&str, &str); 4] = [
    ("a C build", "cd c; cc -O1 *.c -o program"),
    ("git status on 20,000 files", "cd repository; git status --short"),
    (
        "Python imports",
        "python3 -c 'import asyncio, json, http.client, unittest, decimal, logging, argparse, sqlite3'",
    ),
    (
        "the same C build, a job for each core",
        "cd c; ls *.c | xargs -P$(nproc) -n1 cc -O1 -c; cc *.o -o program",
    ),
];

const C_FILE: &str = "#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n#include <pthread.h>\n\
int NAME(int n, char **words) { int sum = 0; for (int i = 0; i < n; i++) sum += strlen(words[i]); return printf(\"%d\", sum); }\n";

pub fn shell(script: &str) {
    assert!(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(DIR)
            .stdout(Stdio::null())
            .status()
            .unwrap()
            .success(),
        "{script}"
    );
}

pub fn prepare(with_projects: bool) -> io::Result<()> {
    ["c", "empty", "repository"]
        .iter()
        .try_for_each(|folder| fs::create_dir_all(format!("{DIR}/{folder}")))?;
    (0..10_000).try_for_each(|number| fs::write(format!("{DIR}/file{number:05}"), ""))?;
    if with_projects {
        for name in ["main", "one", "two", "three"] {
            fs::write(format!("{DIR}/c/{name}.c"), C_FILE.replace("NAME", name))?;
        }
        for number in 0..20_000 {
            let folder = format!("{DIR}/repository/part{}", number / 50);
            fs::create_dir_all(&folder)
                .and_then(|()| fs::write(format!("{folder}/file{number}"), ""))?;
        }
        shell(
            "cd repository; git init -q; sleep 1; git add .; git -c user.name=a -c user.email=a@example.com commit -qm a",
        );
    }
    let listener = TcpListener::bind(SERVER)?;
    let serve = |mut stream: TcpStream| {
        let chunk = stream.read_exact(&mut [0]).map(|()| vec![0; CHUNK]);
        while chunk.as_ref().is_ok_and(|chunk| stream.write_all(chunk).is_ok()) {}
    };
    thread::spawn(move || {
        listener.incoming().flatten().for_each(|stream| drop(thread::spawn(move || serve(stream))))
    });
    Ok(())
}

/// One request to a broker.
pub fn call(socket: impl AsRef<std::path::Path>, method: &str) {
    let mut broker = UnixStream::connect(socket).unwrap();
    broker
        .write_all(format!("{{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"{method}\"}}\n").as_bytes())
        .unwrap();
    let _ = BufReader::new(broker).read_line(&mut String::new());
}

/// In a run, the clock stops only when the records of the work are in the chain.
pub fn timed(count: usize, work: impl FnMut(usize)) -> f64 {
    let flush = || env::var_os("BEADLE_SOCKET").map(|socket| call(socket, "last_denial"));
    flush();
    let began = Instant::now();
    (0..count).for_each(work);
    flush();
    began.elapsed().as_nanos() as f64 / count as f64
}

/// Prints the cost of one unit of a workload.
pub fn run(name: &str, count: usize) -> io::Result<()> {
    let paths =
        Vec::from_iter((0..count.min(10_000)).map(|number| format!("{DIR}/file{number:05}")));
    let open = |number: usize| drop(File::open(&paths[number]).unwrap());
    let cost = match name {
        "reopen" => timed(count, |_| open(0)),
        "first" => timed(count, open),
        "command" => timed(1, |_| shell(COMMANDS[count].1)),
        "download" => {
            let (mut stream, mut buffer) = (TcpStream::connect(SERVER)?, vec![0; CHUNK]);
            stream.write_all(b"!")?;
            timed(count, |_| stream.read_exact(&mut buffer).unwrap())
        }
        _ => {
            let _streams =
                (0..count).map(|_| TcpStream::connect(SERVER)).collect::<io::Result<Vec<_>>>()?;
            println!("open");
            return io::stdin().read_line(&mut String::new()).map(drop);
        }
    };
    println!("{cost}");
    Ok(())
}
