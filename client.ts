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
  GroupState,
  Handler,
  IncomingMessage,
  KeyOrValue,
  KeyRange,
  MemberMessage,
  MessageState,
  Messaging,
  Namespace,
  NamespaceEntry,
  NodeStatus,
  OutgoingMessage,
  OutgoingRequest,
  Receipt,
  Reply,
} from "./src/client/types.ts";
