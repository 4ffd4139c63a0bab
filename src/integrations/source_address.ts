import { DEFAULT_CHANNEL } from "../base/message/delivery.ts";
import type { MessageAddress } from "../messages/outbox/addressing.ts";
import type { IntegrationHost } from "./contract.ts";

/** The part of a node that knows who may get a source's messages. */
export type AddressBook = Pick<IntegrationHost, "receiverOf" | "groupAddressOf">;

type AddressSettings = Readonly<Partial<Record<"to" | "to_group" | "channel", string>>>;

/** Who gets a source's messages. */
export function sourceAddress(host: AddressBook, settings: AddressSettings): MessageAddress {
  const { to, to_group: toGroup, channel = DEFAULT_CHANNEL } = settings;
  return toGroup ? host.groupAddressOf({ to, toGroup }, channel) : { peer: host.receiverOf(to, channel) };
}

/** Throws unless a source with these settings could send now. */
export function checkSourceAddress(host: AddressBook, settings: AddressSettings): void {
  sourceAddress(host, settings).group?.members();
}
