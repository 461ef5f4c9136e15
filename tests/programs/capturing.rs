fn main() {
    let cacher = diskcacher::DiskCacher::new("id", ".cache", false).unwrap();
    let factor = 2.5;
    cacher.wrap(|x: f64| x * factor);
}
