//! What no store can beat on this machine.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::Result;
use troth_load::{Measured, VALUE_BYTES};

const TIMES: usize = 2_000;

pub fn print() -> Result<()> {
    let (trip, sync) = (1e3 * round_trip()?.median_ms, 1e3 * sync()?.median_ms);
    println!("The floor: a loopback round trip takes {trip:.0} µs, and an fdatasync {sync:.0} µs.");
    Ok(())
}

fn time(mut step: impl FnMut(usize) -> std::io::Result<()>) -> Result<Measured> {
    let timed = (0..TIMES).map(|turn| {
        let began = Instant::now();
        step(turn).map(|()| began.elapsed())
    });
    let times: Vec<Duration> = timed.collect::<Result<_, _>>()?;
    Ok(Measured::of(times.clone(), times.iter().sum()))
}

fn round_trip() -> Result<Measured> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (mut near, (far, _)) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    std::thread::spawn(move || std::io::copy(&mut &far, &mut &far));
    time(|_| {
        near.write_all(&[0; VALUE_BYTES]).and_then(|()| near.read_exact(&mut [0; VALUE_BYTES]))
    })
}

/// Within a file that was written beforehand, as a log is.
fn sync() -> Result<Measured> {
    let file = tempfile::tempfile()?;
    file.write_all_at(&vec![0; TIMES * VALUE_BYTES], 0).and_then(|()| file.sync_all())?;
    let write = |turn| file.write_all_at(&[1; VALUE_BYTES], (turn * VALUE_BYTES) as u64);
    time(|turn| write(turn).and_then(|()| file.sync_data()))
}
