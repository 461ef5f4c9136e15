#[derive(Clone)]
struct Socket;

fn mutable(_: &mut Vec<u8>) {}

fn argument(_: Socket) {}

fn result() -> Socket { Socket }

fn main() {
    let cacher = diskcacher::DiskCacher::new("id", ".cache", false).unwrap();
    cacher.wrap(mutable);
    cacher.wrap(argument);
    cacher.wrap(result);
}
