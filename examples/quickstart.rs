//! Run it twice: the second run finds what the first one stored.
use lanetrie::Index;

fn main() -> lanetrie::Result<()> {
    let index = Index::<[u8; 32], u64>::open(std::env::temp_dir().join("lanetrie-quickstart"))?;
    let key = *b"any 32 bytes, usually a hash....";
    println!("insert: {:?}", index.insert(key, 42)?);
    println!("get:    {:?}", index.get(&key)?);
    index.close()
}
