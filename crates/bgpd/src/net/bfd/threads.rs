//! The two threads that take turns at BFD.
//!
//! Priority alone does not keep BFD on time. A kernel without preemption holds a processor for a quarter of a second
//! when it regrows the trie of a full table, and a thread that wakes there waits. So each thread keeps to its own half
//! of the processors, and the deputy takes any turn for which the first is late.

use std::io;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use mio::{Events, Poll};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::Command;
use super::worker::Worker;

/// How late the first thread may be. Its timer is rounded up to a millisecond.
const GRACE: Duration = Duration::from_millis(2);

struct Shared {
    worker: Worker,
    /// The deadline by which the deputy has set its timer.
    deputy_expects: Option<Instant>,
    ended: bool,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The threads end when `inbox` is closed and `poll` is woken.
pub(super) fn spawn(worker: Worker, poll: Poll, inbox: Receiver<Command>) -> io::Result<JoinHandle<()>> {
    let shared = Arc::new(Mutex::new(Shared { worker, deputy_expects: None, ended: false }));
    let [first_half, second_half] = halves().map_or([None; 2], |halves| halves.map(Some));
    let deputys = shared.clone();
    let deputy = start("bfd-deputy", second_half, move || stand_by(&deputys))?;
    start("bfd", first_half, move || serve(&shared, poll, &inbox, deputy.thread()))
}

/// The processors that this process may use, if there are several.
fn halves() -> Option<[CpuSet; 2]> {
    let allowed = sched_getaffinity(None).ok().filter(|allowed| allowed.count() > 1)?;
    let mut halves = [CpuSet::new(); 2];
    let processors = (0..CpuSet::MAX_CPU).filter(|&processor| allowed.is_set(processor));
    processors.enumerate().for_each(|(nth, processor)| halves[nth % 2].set(processor));
    Some(halves)
}

fn start(name: &str, processors: Option<CpuSet>, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(move || {
        // Where this is refused, the thread runs on any.
        let _ = processors.map(|processors| sched_setaffinity(None, &processors));
        take_priority();
        work();
    })
}

#[expect(unsafe_code, reason = "the standard library cannot set a thread's priority")]
fn take_priority() {
    // SAFETY: the structure is plain numbers, for which zeros are valid, and the kernel only reads it. Without
    // CAP_SYS_NICE the call fails, and the thread runs as others do.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = 1;
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_RR, &parameters);
    }
}

fn serve(shared: &Mutex<Shared>, mut poll: Poll, inbox: &Receiver<Command>, deputy: &Thread) {
    let mut events = Events::with_capacity(256);
    loop {
        let mut shared = lock(shared);
        let closed = loop {
            match inbox.try_recv() {
                Ok(command) => shared.worker.obey(command),
                Err(reason) => break reason == TryRecvError::Disconnected,
            }
        };
        if closed {
            shared.worker.switch_off();
            shared.ended = true;
            return deputy.unpark();
        }
        shared.worker.turn(|token| events.iter().any(|event| event.token() == token));
        let deadline = shared.worker.deadline();
        if deadline.is_some_and(|at| shared.deputy_expects.is_none_or(|expected| at + GRACE < expected)) {
            deputy.unpark();
        }
        let wait = if shared.worker.has_unread() { Some(Instant::now()) } else { deadline };
        drop(shared);
        // It fails only when a signal comes.
        let _ = poll.poll(&mut events, wait.map(|at| at.saturating_duration_since(Instant::now())));
    }
}

fn stand_by(shared: &Mutex<Shared>) {
    loop {
        let mut shared = lock(shared);
        if shared.ended {
            return;
        }
        if shared.worker.deadline().is_some_and(|at| at + GRACE <= Instant::now()) {
            shared.worker.turn(|_| true);
        }
        let deadline = shared.worker.deadline();
        shared.deputy_expects = deadline;
        drop(shared);
        match deadline {
            Some(at) => thread::park_timeout((at + GRACE).saturating_duration_since(Instant::now())),
            None => thread::park(),
        }
    }
}
