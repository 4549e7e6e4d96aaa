// Package quantity reads counts, sizes and rates as people type them.
//
//	count   1000000   1,000,000   1_000_000   1e6   1M   1.5k
//	size    1048576   512mb   1.25GB   2GiB   2Gi
//	rate    0.01   1e-2   1%
//
// Counts and sizes are worked out exactly, so none is rounded or wraps.
package quantity

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// MinRate is the lowest error rate that Rate takes. Items are told apart by a
// 64-bit hash, so a lower one could not be kept for any useful number of them.
const MinRate = 1e-15

// Rate returns these errors for a number that cannot be a rate.
var (
	ErrRateRange = errors.New("a rate must be above 0 and below 1 (100%)")
	ErrRateTiny  = fmt.Errorf("a rate must be at least %g", MinRate)
)

var (
	errCount = errors.New("must be a whole number, like 1000000, 1,000,000, 1e6 or 1M")
	errSize  = errors.New("must be a size, like 512MB, 1.25GB or 2GiB")
	errRate  = errors.New("must be a rate, like 0.01, 1e-6 or 1%")
	errLarge = errors.New("is too large")
)

var (
	// Separators must group thousands: 1,5M may mean one and a half million, and is refused.
	amount = regexp.MustCompile(`^((?:[0-9]{1,30}|[1-9][0-9]{0,2}(?:[,_ ][0-9]{3}){1,9})(?:\.[0-9]{1,30})?|\.[0-9]{1,30})` +
		`(e[-+]?[0-9]{1,3})? ?([a-z]*)$`)
	separators = strings.NewReplacer(",", "", "_", "", " ", "")
	fraction   = regexp.MustCompile(`^([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?) ?(%?)$`)

	countUnits = map[string]int64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "b": 1e9, "t": 1e12}
	byteUnits  = sizeUnits(1000)
	redisUnits = sizeUnits(1024)
)

// sizeUnits returns the units of size, given the bytes in a kb.
func sizeUnits(kb int64) map[string]int64 {
	units := map[string]int64{"": 1, "b": 1}
	decimal, binary, ambiguous := int64(1), int64(1), int64(1)
	for _, letter := range []string{"k", "m", "g", "t"} {
		decimal *= 1000
		binary *= 1024
		ambiguous *= kb
		units[letter] = decimal
		units[letter+"b"] = ambiguous
		units[letter+"i"] = binary
		units[letter+"ib"] = binary
	}
	return units
}

// parseAmount returns the exact value of a number that ends in one of units, or nil if text is no such number.
func parseAmount(text string, units map[string]int64) *big.Rat {
	m := amount.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if m == nil || units[m[3]] == 0 {
		return nil
	}
	r, ok := new(big.Rat).SetString(separators.Replace(m[1]) + m[2])
	if !ok {
		return nil
	}
	return r.Mul(r, big.NewRat(units[m[3]], 1))
}

// Count reads a whole number below 2^63.
func Count(text string) (uint64, error) {
	switch r := parseAmount(text, countUnits); {
	case r == nil || !r.IsInt():
		return 0, errCount
	case !r.Num().IsInt64():
		return 0, errLarge
	default:
		return r.Num().Uint64(), nil
	}
}

// Capacity reads a Count that is not zero.
func Capacity(text string) (uint64, error) {
	n, err := Count(text)
	if err == nil && n == 0 {
		return 0, errors.New("must be at least 1")
	}
	return n, err
}

// Bytes reads a size in which a kB is 1,000 bytes and a KiB 1,024.
func Bytes(text string) (int64, error) { return wholeBytes(parseAmount(text, byteUnits)) }

// RedisBytes reads a size as Redis does: a k is 1,000 bytes, but a kb 1,024.
func RedisBytes(text string) (int64, error) { return wholeBytes(parseAmount(text, redisUnits)) }

func wholeBytes(r *big.Rat) (int64, error) {
	if r == nil {
		return 0, errSize
	}
	n := new(big.Int).Quo(r.Num(), r.Denom())
	switch {
	case !n.IsInt64():
		return 0, errLarge
	case n.Sign() == 0 && r.Sign() != 0: // Half a byte must not become 0, which often means no limit.
		return 0, errSize
	}
	return n.Int64(), nil
}

// Rate reads a probability from MinRate up to, but not including, 1.
func Rate(text string) (float64, error) {
	m := fraction.FindStringSubmatch(strings.TrimSpace(text))
	if m == nil {
		return 0, errRate
	}
	r, _ := strconv.ParseFloat(m[1], 64) // an overflow gives an infinity, which is out of range
	if m[2] == "%" {
		// Rounding to 15 digits makes 0.07% the same number as 0.0007.
		r, _ = strconv.ParseFloat(strconv.FormatFloat(r/100, 'g', 15, 64), 64)
	}
	switch {
	case r <= 0 || r >= 1:
		return 0, ErrRateRange
	case r < MinRate:
		return 0, ErrRateTiny
	}
	return r, nil
}
