package redisbloom

import (
	"math"
	"math/big"

	lru "github.com/hashicorp/golang-lru/v2"
)

const lnPrecision = 128

// logarithms spares most new layers the series, which costs far more than a small filter does.
var logarithms, _ = lru.New[float64, float64](256) // fails only for a size below 1

func cachedLn(x float64) float64 {
	result, ok := logarithms.Get(x)
	if !ok {
		result = ln(x)
		logarithms.Add(x, result)
	}
	return result
}

// ln returns the natural logarithm of x > 0, rounded to the nearest float64.
// RedisBloom stores a quotient of the C library's logarithm, which rounds so in
// all but the closest cases; math.Log is often one place off.
func ln(x float64) float64 {
	fraction, exponent := math.Frexp(x)
	halvings := lnSeries(0.5)
	halvings.Mul(halvings, precise(float64(exponent)))
	result, _ := halvings.Sub(lnSeries(fraction), halvings).Float64()
	return result
}

// lnSeries sums ln x = 2(z + z³/3 + z⁵/5 + …), where z = (x-1)/(x+1) (Abramowitz
// and Stegun, 4.1.27). For x in [1/2, 1] each term adds three bits or more.
func lnSeries(x float64) *big.Float {
	power := precise(x - 1)
	power.Quo(power, new(big.Float).Add(precise(x), precise(1)))
	square, total := new(big.Float).Mul(power, power), precise(0)
	for i := range lnPrecision / 3 {
		total.Add(total, new(big.Float).Quo(power, precise(float64(2*i+1))))
		power.Mul(power, square)
	}
	return total.Add(total, total)
}

func precise(x float64) *big.Float { return big.NewFloat(x).SetPrec(lnPrecision) }
