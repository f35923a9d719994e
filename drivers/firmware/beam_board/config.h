// What this board drives. As shipped: sixteen PE44820 on an Arduino Uno.
#pragma once
#include <Arduino.h>

// Give every board its own name, of up to 32 ASCII characters.
const char BOARD_NAME[] = "beam-board-1";
const uint32_t BAUD = 115200;

const uint16_t CHANNELS = 16;
const uint8_t WORD_BYTES = 2;
// Each beam takes CHANNELS * WORD_BYTES bytes of RAM. Zero is allowed.
const uint16_t STORED_BEAMS = 32;

// The first CHANNELS_PER_LINE channels are on the first latch pin, and so on.
const uint8_t LATCH_PINS[] = {10};
const uint16_t CHANNELS_PER_LINE = 16;
// false: the parts of a line hear the same data, and each word gets its own pulse.
// true: they form a chain, with the line's first channel nearest, and get one pulse.
const bool DAISY_CHAIN = false;
// LOW for a latch enable (a pulse after the word), HIGH for a chip select (low during it).
const uint8_t LATCH_IDLE = LOW;
const uint32_t SPI_HZ = 2000000;

// Active high. Fit pull-down resistors, because the pins float during a reset.
const uint8_t TX_PIN = 2;
const uint8_t RX_PIN = 3;
const uint8_t FACE_PINS[4] = {4, 5, 6, 7};
