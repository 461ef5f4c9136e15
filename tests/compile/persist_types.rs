use diskcacher::persist;

#[derive(Clone)]
struct Socket;

#[persist]
fn argument(_page: u8, _socket: &Socket) {}

#[persist(key = socket)]
fn key(socket: Socket) { drop(socket) }

#[persist]
fn result() -> Socket { Socket }

#[persist]
fn ok() -> std::io::Result<Socket> { Ok(Socket) }

fn main() {}
