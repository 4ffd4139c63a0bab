/**
 * A client for a Stowline node's HTTP API, for Node 20 and Deno.
 * @module
 */
export { Client } from "./src/client/client.ts";
export { ClientError, DeadLetter } from "./src/client/errors.ts";
export type {
  HistoryCalls,
  HistoryChangeOptions,
  HistoryEntry,
  HistorySelection,
  HistoryTrail,
} from "./src/client/history_types.ts";
export type {
  CallOptions,
  ClientOptions,
  ConsumeOptions,
  Handler,
  IncomingMessage,
  KeyOrValue,
  KeyRange,
  MessageState,
  Messaging,
  Namespace,
  NamespaceEntry,
  NodeStatus,
  OutgoingMessage,
  Receipt,
} from "./src/client/types.ts";
