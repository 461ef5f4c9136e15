use diskcacher::persist;

#[persist(fodler = "cache")]
fn misspelt() {}

#[persist(forever)]
fn unknown() {}

#[persist(ttl = "3 dyas")]
fn bad_duration() {}

#[persist(max_idle = 60)]
fn no_unit() {}

#[persist(max_size = "5 gallons")]
fn bad_size() {}

#[persist(compress = "yes")]
fn bad_switch() {}

#[persist(ttl)]
fn no_value() {}

#[persist(skip = client)]
fn no_list(client: u8) -> u8 { client }

#[persist(ttl = "1 day", ttl = "2 days")]
fn twice() {}

#[persist(id = "")]
fn empty_id() {}

#[persist(skip(clint))]
fn no_such_argument(client: u8, page: u8) -> u8 { client + page }

#[persist(folder = place)]
fn folder_per_call(place: &str) -> usize { place.len() }

#[persist(serve_stale_after = "1 min")]
async fn stale_and_async() {}

#[persist(serve_stale_after = "1 min")]
fn stale_and_borrowed(url: &str) -> usize { url.len() }

#[persist(key = u8::MAX)]
fn key_of_no_argument(x: u8) -> u8 { x }

#[persist(key = n, depends_on = path)]
fn path_from_a_pattern(n: u8, (path, _): (&str, u8)) -> u8 { n + path.len() as u8 }

fn main() {}
