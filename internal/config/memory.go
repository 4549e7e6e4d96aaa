package config

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"sync"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"winnow/internal/quantity"
)

const sizeExample = "512mb or 2gb"

func size(at func(*Config) *int64) field { return plain(at, parseSize, showSize, sizeExample) }

func parseSize(text string) (int64, error) {
	n, err := quantity.RedisBytes(text)
	if err != nil {
		return 0, errors.New("argument must be a memory value")
	}
	return n, nil
}

func showSize(n int64) string { return strconv.FormatInt(n, 10) }

var maxMemoryField = plain(func(c *Config) *int64 { return &c.MaxMemory },
	func(text string) (int64, error) {
		if strings.EqualFold(text, "auto") {
			return AutoMemory(), nil
		}
		return parseSize(text)
	}, showSize, sizeExample)

// AutoMemory returns the default maxmemory, or 0 if neither the container's limit nor the machine's memory is known.
func AutoMemory() int64 { return autoMemory(machineMemory()) }

// autoMemory returns 75% of the memory, or less where the bound on resident memory,
// 1.15 × maxmemory + maxmemory-clients + 50 MB, would not fit. In a container too
// small for that it returns a quarter.
func autoMemory(machine int64) int64 {
	fitting := (machine - autoClientsMemory(machine) - 50<<20) / 115 * 100
	return max(machine/4, min(fitting, machine/4*3))
}

// autoClientsMemory returns an eighth of the memory, up to 1 GiB.
func autoClientsMemory(machine int64) int64 {
	if machine == 0 {
		return 1 << 30
	}
	return min(machine/8, 1<<30)
}

var machineMemory = sync.OnceValue(func() int64 { return leastLimit(memlimit.FromCgroup, memlimit.FromSystem) })

// leastLimit returns the lowest limit that a source knows, or 0. A container's
// limit can be higher than the memory that its machine has.
func leastLimit(sources ...memlimit.Provider) int64 {
	var least uint64
	for _, source := range sources {
		if limit, err := source(); err == nil && (least == 0 || limit < least) {
			least = limit
		}
	}
	return int64(min(least, math.MaxInt64))
}

var clientsMemoryField = field{
	parse: func(c *Config, text string) (err error) {
		c.MaxMemoryClients = 0
		c.clientsPercent = 0
		if percent, ok := strings.CutSuffix(strings.TrimSpace(text), "%"); ok {
			c.clientsPercent, err = parseInteger(percent, 0, 100)
		} else if strings.EqualFold(text, "auto") {
			c.MaxMemoryClients = autoClientsMemory(machineMemory())
		} else {
			c.MaxMemoryClients, err = parseSize(text)
		}
		if err != nil {
			return errors.New("argument must be a memory or percent value")
		}
		return nil
	},
	show: func(c *Config) string {
		if c.clientsPercent > 0 {
			return showSize(c.clientsPercent) + "%"
		}
		return showSize(c.MaxMemoryClients)
	},
	example: "512mb or 10%",
}
