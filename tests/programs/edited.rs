//! Built and edited by `tests/it/track.rs`.

use diskcacher::{persist, track, DiskCacher};

fn computed<T>(value: T) -> T {
    print!("*");
    value
}

mod leaf {
    #[diskcacher::track]
    pub fn base() -> u32 { 10 }
}

#[track(leaf::base, odd)]
fn even(n: u32) -> u32 {
    match n {
        0 => leaf::base(),
        _ => odd(n - 1),
    }
}

#[track(even)]
fn odd(n: u32) -> u32 {
    even(n - 1) + 1
}

#[track(odd)]
fn wrapped(n: u32) -> u32 {
    computed(odd(n))
}

#[track]
fn alone(n: u32) -> u32 {
    computed(n * 2)
}

#[persist(track(odd))]
fn inner(n: u32) -> u32 {
    odd(n)
}

#[persist(track(inner), controls)]
fn persisted(text: &str) -> u32 {
    computed(inner(text.len() as u32) + 1)
}

#[persist(ttl = "1 day")]
fn generic<T>() -> usize {
    computed(size_of::<T>())
}

struct Fixed<const N: usize>;

impl<const N: usize> Fixed<N> {
    #[persist(version = 1)]
    fn get() -> usize {
        computed(N)
    }
}

fn main() {
    let cacher = DiskCacher::builder("edited").open().unwrap();
    let show = |label: &str, calls: &[&dyn Fn() -> usize]| {
        print!("{label}");
        for call in calls {
            print!(" ");
            let value = call();
            print!("{value}");
        }
        print!(", ");
    };
    show("wrapped", &[&|| cacher.wrap(wrapped)(1) as usize]);
    show("named", &[&|| cacher.named("name").wrap(wrapped)(1) as usize]);
    show("alone", &[&|| cacher.wrap(alone)(1) as usize]);
    show("persisted", &[&|| persisted("a") as usize]);
    show("generic", &[&generic::<u8>, &generic::<u16>]);
    show("method", &[&Fixed::<3>::get, &Fixed::<4>::get]);
}
