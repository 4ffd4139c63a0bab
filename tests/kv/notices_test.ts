import assert from "node:assert/strict";
import { MAX_TOPICS, notify, TopicListeners } from "../../src/kv/notices.ts";
import { sql } from "../../src/store/sql.ts";
import { openHub } from "../support/in_process.ts";

Deno.test("the store remembers a bounded number of topics, and a flood of them loses no notice", async () => {
  await using hub = await openHub({});
  const { db } = hub.subject.local.store;
  using listeners = new TopicListeners(db, hub.subject.runtime.log);
  const heard: string[] = [];
  listeners.listen("first", (topic) => heard.push(topic));
  await db.write((tx) => {
    for (let count = 0; count < 2 * MAX_TOPICS; count++) notify(tx, "busy");
  });
  assert.deepEqual(heard, []);
  await db.write((tx) => {
    notify(tx, "first");
    for (let count = 0; count < MAX_TOPICS + 50; count++) notify(tx, `topic ${count}`);
  });
  assert.deepEqual(heard, ["first"]);
  const countTopics = sql("SELECT count(*) AS count FROM topics WHERE name >= '~'", [], { count: "int" });
  assert.equal(db.reader.get(countTopics)!.count, MAX_TOPICS);
});
