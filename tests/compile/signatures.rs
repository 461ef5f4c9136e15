use diskcacher::{persist, track};

#[persist]
fn mutable(list: &mut Vec<u8>) { list.clear() }

#[persist]
fn borrowed(text: &str) -> &str { text }

#[persist]
fn borrowed_ok(text: &str) -> std::io::Result<Vec<&str>> { Ok(vec![text]) }

#[persist]
fn opaque() -> impl Clone {}

#[persist]
const fn constant() {}

#[persist(controls)]
fn unnameable(_: impl Clone) {}

#[persist]
struct Counter(u8);

impl Counter {
    #[persist]
    fn step(&mut self) { self.0 += 1 }

    #[track]
    fn get(&self) -> u8 { self.0 }
}

#[track]
async fn later() {}

#[track]
unsafe fn risky() {}

#[track("helper")]
fn quoted() {}

fn main() {}
