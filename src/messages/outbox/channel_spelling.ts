import { composed, storedSpelling } from "../../base/text/names.ts";
import type { ChannelStore } from "../../channels/channel.ts";
import type { NewMessage } from "./outbox.ts";
import { RefusedMessageError } from "./refused_message.ts";

type ListedChannels = Pick<ChannelStore, "get">;

/** The message with its channel as the node spells it, so that one channel is one lane. Mostly it is the same object. */
export function withListedChannel<Message extends NewMessage>(channels: ListedChannels, message: Message): Message {
  const typed = message.channel;
  const channel = storedSpelling(typed, () => [channels.get(typed)?.name ?? composed(typed)]);
  return channel === typed ? message : { ...message, channel };
}

/** Stores messages with their channels as the node spells them. A refusal still names the caller's own message. */
export function storeInListedChannels<T>(
  channels: ListedChannels,
  messages: readonly NewMessage[],
  store: (messages: readonly NewMessage[]) => Promise<T>,
): Promise<T> {
  if (messages.every((message) => withListedChannel(channels, message) === message)) return store(messages);
  const respelled = messages.map((message) => withListedChannel(channels, message));
  return store(respelled).catch((error) => {
    if (!(error instanceof RefusedMessageError)) throw error;
    throw new RefusedMessageError(error.code, error.message, messages[respelled.indexOf(error.refused)]!);
  });
}
