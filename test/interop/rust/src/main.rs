//! Uses a node through volt-client-rs, and prints what it saw on a last line. Its arguments are a client's
//! configuration, and for how many seconds to leave its connection idle.
use serde_json::{json, Value};
use std::{sync::Arc, time::Duration};
use tokio::sync::{mpsc, Mutex};
use volt_client_rs::volt_client::VoltClient;
use volt_client_rs::websocket_rpc::{Event, EventType, WebsocketRpc};

type Call = Arc<Mutex<WebsocketRpc>>;

/// A call's messages. It gives None at the call's end, and panics at an error.
struct Answers(mpsc::UnboundedReceiver<Event>);

impl Answers {
    async fn of(call: &Call) -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        let call = call.lock().await;
        for kind in [EventType::Data, EventType::Error, EventType::End] {
            let sender = sender.clone();
            call.on(kind, move |event| drop(sender.send(event)));
        }
        Answers(receiver)
    }

    async fn next(&mut self) -> Option<Value> {
        match self.0.recv().await? {
            Event::Data(value) => Some(value),
            Event::Error(error) => panic!("a call failed: {error}"),
            _ => None,
        }
    }

    async fn all(mut self) -> Vec<Value> {
        let mut values = Vec::new();
        while let Some(value) = self.next().await {
            values.push(value);
        }
        values
    }
}

async fn send_all(call: Call, message: Value) -> Result<(), String> {
    let answers = Answers::of(&call).await;
    call.lock().await.send(&message).await?;
    call.lock().await.end().await?;
    answers.all().await;
    Ok(())
}

async fn create(client: &mut VoltClient, name: &str, kind: &str) -> Result<Value, String> {
    let request = json!({"create": true, "resource": {"name": name, "kind": [kind]}});
    Ok(client.save_resource(&request).await?["resource"]["id"].clone())
}

// With one thread, no answer can arrive before its listeners are added.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), String> {
    let arguments: Vec<String> = std::env::args().collect();
    let mut client = VoltClient::create(&std::fs::read_to_string(&arguments[1]).unwrap()).await?;

    let file = create(&mut client, "from rust", "volt:file").await?;
    let upload = client.upload_file(&json!({"start": {"resource_id": file}})).await?;
    send_all(upload, json!({"block": "aGVsbG8="})).await?;
    let download = client.download_file(&json!({"resource_id": file})).await?;
    let blocks = Answers::of(&download).await.all().await;
    let missing = client.get_resource(&json!({"resource_id": "@missing"})).await.unwrap_err();

    let connection = client.connect(&json!({"hello": {}})).await?;
    let acknowledged = Answers::of(&connection).await.next().await;

    let wire = create(&mut client, "wire", "volt:wire").await?;
    let subscription = client.subscribe_wire(&json!({"wire_id": wire})).await?;
    let mut chunks = Answers::of(&subscription).await;
    tokio::time::sleep(Duration::from_secs(arguments[2].parse().unwrap())).await;
    let publisher = client.publish_wire(&json!({"wire_id": wire})).await?;
    send_all(publisher, json!({"chunk": "MjEuNQ=="})).await?;
    let chunk = chunks.next().await;

    let database = client.create_database(&json!({"name": "db"})).await?["resource"]["id"].clone();
    let mut rows = Value::Null;
    for statement in ["CREATE TABLE t (n, s)", "INSERT INTO t VALUES (0, 'once')", "SELECT * FROM t"] {
        rows = client.sql_execute_json(&json!({"start": {"database_id": database, "statement": statement}}), "").await?;
    }

    let name = client.get_resource(&json!({"resource_id": file})).await?["resource"]["name"].clone();
    let seen = json!({
        "name": name, "blocks": blocks, "missing": missing, "acknowledged": acknowledged, "chunk": chunk, "rows": rows,
    });
    println!("\n{seen}");
    std::process::exit(0);
}
