fn helper() {}

#[diskcacher::track(helper)]
fn f() { helper() }

struct Unit;

impl Unit {
    #[diskcacher::track]
    fn associated() {}
}

fn main() {}
